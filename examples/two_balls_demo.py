"""Two heavy balls, from the formula to the equations, a run, its eigenvalues and the basins of attraction.

Usage: python two_balls_demo.py [FIGURE]
"""

import sys
import time

import matplotlib.pyplot as plt

import dynopt as dy


def main(figure_path: str = "demo.png") -> None:
    model = dy.load_model("two-balls")
    system = model.system
    print(f"Objective\n  {model.problem.expr}\n\nEquations, with {system.params}")
    for name, rate in zip(system.state_names, system.rhs, strict=True):
        print(f"  {name}' = {rate}")

    run = dy.simulate(system, **model.run)
    first, second = run.points[:, 0]
    print(f"\nEnd points at t = {run.t[-1]:g}")
    print(f"  {first:.6f} and {second:.6f}, where the objective is {run.fun:.6f}")

    local = dy.stability(system, at=run)
    print(
        f"\nEigenvalues: a {local.kind}, with the rate {local.rate:.4f} (measured: {local.measured_rate:.4f})"
    )
    for eigenvalue, mode in zip(local.eigenvalues, local.modes, strict=True):
        print(f"  {eigenvalue.real:.6f} {eigenvalue.imag:+.6f}i  {mode} mode")

    began = time.perf_counter()
    basins = dy.basins(system, resolution=300)
    print(
        f"\nBasins of 300 x 300 starts, in {time.perf_counter() - began:.1f} s on the {basins.engine} engine"
    )
    count, share = len(basins.attractors), basins.fractions[0]
    print(f"  {count} attractors; {share:.1%} of the starts reach the global minimum")

    figure, axes = plt.subplot_mosaic(
        [["time", "landscape", "basins"], ["spectrum", "spectrum", "basins"]],
        figsize=(12, 5.8),
        width_ratios=[2, 1.1, 3.4],
        height_ratios=[1.7, 1],
        layout="constrained",
    )
    dy.plot(run, ax=[axes["time"], axes["landscape"]]).set_title("Two balls on a spring", fontsize="medium")
    dy.plot(local, ax=axes["spectrum"])
    dy.plot(basins, ax=axes["basins"]).plot(
        *run.path[0, :, 0], "o", color="black", mfc="white", clip_on=False
    )
    figure.savefig(figure_path, dpi=110)
    print(f"\nWrote {figure_path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
