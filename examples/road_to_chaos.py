"""Gradient descent on a double well, as its step grows: convergence, period doubling, chaos and escape.

python examples/road_to_chaos.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import dynopt as dy

problem = dy.Problem("x^4/4 - x^2/2", bounds=[(-1.6, 1.6)])
descent = dy.gradient_descent(problem, step=0.5)

# The minima at ±1 have the curvature 2, so they attract up to the step 1.
print("The longest stable step is", dy.stability(descent, [1]).max_step)
for step in (0.9, 1.1, 1.25, 1.5, 1.9):
    found = dy.attractors(descent, params={"step": step}, seed=0)
    kinds = [f"{item.kind} (exponent {item.exponents[0]:.2f})" for item in found]
    print(f"step {step}: {', '.join(kinds)}")

diagram = dy.orbit_diagram(descent, [0.5], over={"step": np.linspace(0.8, 2, 800)})
for period in (2, 4, 8):
    print(f"Period {period} is first seen at the step {diagram.values[diagram.periods == period][0]:.3f}")

figure, axes = plt.subplot_mosaic("AA;BC", figsize=(10, 9), layout="constrained")
dy.plot(diagram, ax=axes["A"])
for place, step in (("B", 1.25), ("C", 1.9)):
    dy.plot(descent.with_params(step=step), ax=axes[place]).set_title(f"step {step}")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=120)
else:
    plt.show()
