"""Find a minimum that sampling misses, and prove that nothing lies lower."""

from scipy.optimize import differential_evolution

import dynopt as dy

# A rippled bowl, with one narrow well far up its side.
LANDSCAPE = "(x^2 + y^2)/20 - cos(3*x)*cos(2*y) - 4*exp(-2000*((x - 3.7)^2 + (y + 2.9)^2))"


def main() -> None:
    problem = dy.Problem(LANDSCAPE, bounds={"x": (-5, 5), "y": (-5, 5)})
    sampled = differential_evolution(problem.value, list(problem.bounds.values()), seed=0)
    print(f"Differential evolution: {sampled.fun:.6f} at {sampled.x.round(4)}, with no bound.")

    result = dy.minimize(problem)
    print(f"dynopt:                 {result.fun:.6f} at {result.x.round(4)}. {result.message}")
    print(f"No point of the box is below {result.lower_bound:.7f}.")

    # The least metal for a can that holds a litre, in centimetres.
    can = dy.minimize("2*pi*r*(r + h)", bounds={"h": (1, 30), "r": (1, 30)}, constraints="pi*r^2*h >= 1000")
    height, radius = can.x
    print(f"\nA can of radius {radius:.4f} and height {height:.4f} takes {can.fun:.3f} cm². {can.message}")
    print(f"Each further cm³ costs {can.multipliers[0]:.4f} cm².")


if __name__ == "__main__":
    main()
