"""Two heavy balls reach the global minimum for only a few masses. Find out which, and let dynopt choose one.

    python examples/mass_sweep.py

Writes mass-sweep.png, mass-sweep.csv and mass-sweep.npz to the current folder.
"""

import numpy as np

import dynopt as dy

problem = dy.Problem("0.2*(x-4)^2 + 3 - c*cos(2*pi*x)", params={"c": 2}, bounds={"x": (-2, 10)})
balls = dy.heavy_ball(dy.symmetric(problem, q=1), mass=3, friction=2)
start = [[0], [10]]

traps = dy.equilibria(balls)
print(traps.message, f"{sum(item.stability.stable for item in traps)} of them are stable.")

masses = np.arange(5, 81) / 10
swept = dy.sweep(balls, start, over={"mass": masses}, until=60)
arrived = (np.abs(swept.points - 4) < 0.05).all(axis=(1, 2))
print(f"Both balls end at x = 4 for {arrived.sum()} of {len(masses)} masses: {masses[arrived]}")

tuned = dy.tune(balls, start, over={"mass": (0.5, 8)}, goal="share", until=60)
run = dy.simulate(tuned.system, start)
print(
    f"tune chooses the mass {tuned.params['mass']:.3f}, with which they rest at {run.points.ravel().round(6)}"
)

dy.plot(swept).figure.savefig("mass-sweep.png", dpi=150)
dy.to_csv(swept, "mass-sweep.csv")
dy.save(swept, "mass-sweep.npz")
