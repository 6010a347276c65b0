"""A method of your own: Kennedy and Eberhart's particle swarm, with Clerc's constriction coefficients.

    python examples/particle_swarm.py [PICTURE.png]

The two classes are all that it takes. Counting, seeds, budgets, Ctrl-C, resuming, the analyses, plots and
files come from `dy.Search`.
"""

import sys
from dataclasses import dataclass

import numpy as np

import dynopt as dy
from dynopt.testing import check_system


@dy.stored("example.swarm state")
@dataclass(frozen=True, kw_only=True)
class SwarmState(dy.SearchState):
    """`points` are the particles, and `x` is the best point that any of them has seen."""

    velocities: np.ndarray | None = None
    own_best: np.ndarray | None = None
    own_values: np.ndarray | None = None


@dy.stored("example.particle swarm")
@dataclass(frozen=True)
class ParticleSwarm(dy.Search[SwarmState]):
    """Each particle is drawn to its own best point and to the swarm's.

    The particles begin around the start, within the share `spread` of the box. The search stops once they
    lie within the share `xtol` of the best point.
    """

    particles: int = 20
    inertia: float = 0.7298
    pull: float = 1.4962
    spread: float = 0.5
    xtol: float = 1e-6

    def __post_init__(self):
        super().__post_init__()
        self.require_box()
        self.refuse(inequalities=True, noise=True)

    @property
    def shape(self):
        return self.particles, len(self.variables)

    @property
    def sides(self):
        return self.problem.upper - self.problem.lower

    def inside(self, points):
        """Particles bounce off the walls. If they stopped there, the whole swarm could stick to one."""
        lower, upper = self.problem.lower, self.problem.upper
        return np.clip(2 * np.clip(points, lower, upper) - points, lower, upper)

    def begin(self, state, evaluator):
        offsets = self.spread * self.sides * evaluator.rng.uniform(-1, 1, self.shape)
        points = self.inside(state.points + offsets)
        values = evaluator.values(points)
        return state.changed(
            points=points, velocities=np.zeros(self.shape), own_best=points, own_values=values
        )

    def advance(self, state, evaluator):
        own, social = self.pull * evaluator.rng.random((2, *self.shape))
        velocities = (
            self.inertia * state.velocities
            + own * (state.own_best - state.points)
            + social * (state.x - state.points)
        )
        points = self.inside(state.points + velocities)
        values = evaluator.values(points)
        better = values <= state.own_values
        return state.changed(
            points=points,
            velocities=points - state.points,
            own_best=np.where(better[:, None], points, state.own_best),
            own_values=np.where(better, values, state.own_values),
        )

    def verdict(self, state):
        if (np.abs(state.points - state.x) <= self.xtol * self.sides).all():
            return dy.Ending(dy.Reason.STOPPING_RULE, "The swarm has gathered at one point.")
        return None

    def marks(self, run):
        trail = dy.Mark("visited", run.path.reshape(-1, len(self.variables)))
        return [trail, dy.Mark("first particles", run.path[0], "start", secondary=True)]


def main():
    problem = dy.Problem("(x^2 - 1)^2 + 0.3*x + y^2", bounds=[(-2, 2), (-2, 2)])
    swarm = ParticleSwarm(problem)
    check_system(swarm, [1, 1])

    run = dy.simulate(swarm, seed=0)
    print(run)
    print(dy.minimize(problem, method=ParticleSwarm, particles=10).x)
    print(dy.ensemble(swarm, 5, seed=0))
    print(dy.sweep(swarm, [1, 1], over={"inertia": [0.4, 0.6, 0.7]}, seed=0).fun)
    print(dy.compare([swarm, dy.nelder_mead(problem), dy.gradient_flow(problem)], [1, 1], seed=0))
    # A swarm that begins close together can end in either well.
    wells = dy.basins(swarm.with_params(spread=0.05, particles=10), resolution=4, seed=0)
    print(wells.attractors[:, 0], wells.fractions)
    if len(sys.argv) > 1:
        dy.plot(run).figure.savefig(sys.argv[1])


if __name__ == "__main__":
    main()
