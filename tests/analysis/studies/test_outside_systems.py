"""The studies work on a System that has no equations, and that dynopt has never heard of."""

from dataclasses import dataclass

import numpy as np
import pytest

import dynopt as dy
from dynopt.core.endings import Ending


@dataclass(frozen=True)
class Relaxation(dy.System):
    """Each of `count` points moves by `pull` times the slope of x²/2."""

    problem: dy.Problem
    pull: float = 0.5
    count: int = 1

    @property
    def shape(self):
        return self.count, 1

    @property
    def start_shape(self):
        return 1, 1

    def stepper(self, options):
        return RelaxationStepper(self, options)

    def linearize(self, at):
        matrix = (1 - self.pull) * np.eye(self.count)
        return dy.Linearization(continuous=False, matrix=matrix, state=np.zeros(self.count))


class RelaxationStepper(dy.Stepper):
    def run(self, start):
        system, t = self.system, np.arange(60.0)
        states = np.outer(np.ravel(start)[0] * (1 - system.pull) ** t, np.ones(system.count))
        x = states[-1, :1]
        return dy.Trajectory(
            system=system,
            t=t,
            states=states,
            points=states[-1][:, None],
            x=x,
            fun=system.problem.value(x),
            violation=0.0,
            nfev=60,
            ending=Ending(dy.Reason.AT_REST if abs(x[0]) < 1e-8 else dy.Reason.UNTIL, "It stopped."),
        )


SYSTEM = Relaxation(dy.Problem("x^2/2"))


def test_stability():
    assert dy.stability(SYSTEM, [0]).spectral_radius == pytest.approx(0.5)


def test_a_sweep_may_change_the_number_of_points():
    swept = dy.sweep(SYSTEM, [1], {"pull": [0.5, 0.75], "count": [1, 3]})
    assert swept.points.shape == (2, 2, 3, 1) and np.isnan(swept.points[:, 0, 1:]).all()
    np.testing.assert_allclose(swept.rate, np.log([[2, 2], [4, 4]]))
    assert swept.settling_time.tolist() == [[6, 6], [3, 3]] and not swept.spread.any()


def test_compare():
    compared = dy.compare([SYSTEM.with_params(count=2), dy.gradient_descent(SYSTEM.problem, 0.5)], [1])
    assert compared.rates == pytest.approx(np.log([2, 2]))
    np.testing.assert_allclose(compared.curves[0][:20], compared.curves[1][:20])


def test_tune_keeps_a_count_whole():
    tuned = dy.tune(SYSTEM, [0], {"pull": (0.1, 0.8), "count": (1, 4)}, samples=16)
    assert tuned.params["pull"] == pytest.approx(0.8) and set(tuned.tried[:, 1]) == {1, 2, 3, 4}
    tuned = dy.tune(SYSTEM, [[1], [2]], {"pull": (0.05, 1.95)}, goal="share", samples=9)
    assert tuned.params["pull"] == pytest.approx(1) and tuned.scores[[0, 4, 8]].tolist() == [0, 1, 0]
