import numpy as np
import pytest

import dynopt as dy

QUARTIC = dy.Problem("(3*x^4 - 28*x^3 + 84*x^2 - 96*x + 64)/4", bounds=[(0, 5)])
COSINES = "x^2 + y^2 - cos(18*x) - cos(18*y)"
PAPER = [
    ("-(1 + 8*x - 7*x^2 + 7*x^3/3 - x^4/4)*y^2*exp(-y)", (0, 5), [0.01, 0.01], [4, 2], -3.428494),
    ("1 - (sin(x)/x)*(sin(y)/y)", (-1, 8), [8, 8], [0, 0], 0),
    (COSINES, (-1, 1), [-1, -1], [0, 0], -2),
]


def bukin(x):
    rho = np.linalg.norm(x + 5)
    angles = np.arange(5, 14) * rho
    spiral = np.append(1, np.sin(angles).cumprod()) * np.append(np.cos(angles), 1)
    return 0.1 * rho + 100 * np.linalg.norm(x + 5 - rho * spiral)


def test_the_chain_of_the_quartic():
    run = dy.simulate(dy.tunneling(QUARTIC), [0], seed=0)
    first, second = run.state.chain
    assert (first.x[0], first.fun, second.x[0], second.fun) == pytest.approx((1, 6.75, 4, 0), abs=1e-6)
    assert QUARTIC.value(second.entry) <= run.state.tunnels[0].surface(second.entry) < 6.75
    assert run.state.tunnels[0].alpha == pytest.approx(np.log(1e-6) / np.log(0.8**2))
    assert run.status == "converged" and "does not prove" in run.message


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize(("formula", "side", "start", "x", "fun"), PAPER)
def test_the_papers_examples(formula, side, start, x, fun, black_box):
    problem = dy.Problem(formula, bounds=[side] * 2)
    system = (
        dy.tunneling(dy.Problem(problem.value, bounds=[side] * 2), optimum=fun)
        if black_box
        else dy.tunneling(problem)
    )
    run = dy.simulate(system, start, seed=0)
    assert run.status == "converged" and run.fun == pytest.approx(fun, abs=1e-6)
    assert run.x == pytest.approx(x, abs=1e-4)
    assert (np.diff([link.fun for link in run.state.chain]) < 0).all()


def test_bukins_valley_off_the_centre_of_its_box():
    formula = dy.load_model("tunneling-bukin").problem.expr
    problem = dy.Problem(formula, bounds=[(-10, 3)] * 10)
    run = dy.simulate(dy.tunneling(problem, optimum=0, tol=0.0227), [-10] * 10, seed=0)
    assert run.status == "converged" and bukin(run.x) <= 0.0227
    assert problem.value(np.arange(10) - 9.5) == pytest.approx(bukin(np.arange(10) - 9.5))


def test_newtons_iterates_are_the_papers(recorded):
    box = recorded(QUARTIC.value)
    system = dy.tunneling(dy.Problem(box, bounds=[(0, 5)]))
    state = system.step(system.init([0], seed=0))
    system.step(state)
    x = np.ravel(box.points[state.nfev :: 2][:300])  # every second call is for the slope
    alpha, rise = state.tunnels[0].alpha, QUARTIC.value(x[:, None]) - 6.75
    slope = QUARTIC.gradient(x[:, None])[:, 0]
    step = -(rise + ((x - 1) / 5) ** (2 * alpha)) / (slope - 2 * alpha * rise / (x - 1))
    np.testing.assert_allclose(np.diff(x), step[:-1], rtol=1e-4)
    found = dy.stability(dy.tunneling(QUARTIC), dy.simulate(dy.tunneling(QUARTIC), [0], seed=0))
    assert found.details["newton_multipliers"][0] - 1 == pytest.approx((x[1] - x[0]) / (x[0] - 1), rel=1e-3)


def test_the_descents_eigenvalues_at_each_minimum():
    system = dy.tunneling(QUARTIC, optimum=0)
    found = dy.stability(system, dy.simulate(system, [0], seed=0))
    assert found.stable and found.eigenvalues == pytest.approx([-18])
    assert np.ravel(found.details["descent_eigenvalues"]) == pytest.approx([-9, -18])
    assert dy.stability(system, [2]).stable is False
    assert dy.stability(system, [3.5]).stable is None


@pytest.mark.parametrize("objective", ["abs(x - 0.3)", lambda x: (x[0] - 0.3) ** 2])
def test_no_jacobian_is_invented(objective):
    system = dy.tunneling(dy.Problem(objective, bounds=[(-1, 1)]), optimum=0)
    found = dy.stability(system, dy.simulate(system, [1], seed=0))
    assert found.stable is None and not len(found.eigenvalues)


def test_a_bound_that_holds_a_variable_is_left_out():
    system = dy.tunneling(dy.Problem("3*(x - 0.5)^2 + y - y^2/4", bounds=[(0, 1)] * 2), optimum=0)
    found = dy.stability(system, dy.simulate(system, [1, 1], seed=0))
    assert found.stable and found.eigenvalues == pytest.approx([-6])


@pytest.mark.parametrize(
    ("formula", "bounds", "start", "x"),
    [
        ("(x^2 - 1)^2 + x/4", [(-2, 2)], [2], [-1.029896]),  # the lower minimum is on the left
        ("x - 3*exp(-50*(x - 1.5)^2)", [(0, 2)], [0], [1.496665]),  # the first minimum is a corner
        ("x^4 - x^2 + y^2 + x^3/3", [(-2, 2)] * 2, [0, 0], [-0.843070, 0]),  # the start is a saddle
        ("1e-9*(" + COSINES + ")", [(-1, 1.4)] * 2, [1, 1], [0, 0]),
        ("abs(x - 0.3) + abs(y + 0.2) - cos(9*x - 2.7)", [(-2, 3)] * 2, [3, 3], [0.3, -0.2]),
        ("x*log(x) + y^2", [(-1, 2)] * 2, [2, 2], [1 / np.e, 0]),  # undefined on a third of the box
        ("x + (y - 0.3)^2 + 0*z + sqrt(x - 0.7)", [(0, 1), (0, 1), (0, 0)], [1, 1, 0], [0.7, 0.3, 0]),
        ("x*y", [(1, 1)] * 2, None, [1, 1]),
        ("sum((x[i] - 1.3)^2 - 10*cos(2*pi*(x[i] - 1.3)), i, 1, 6)", [(-5, 5)] * 6, None, [1.3] * 6),
    ],
)
def test_awkward_landscapes(formula, bounds, start, x):
    run = dy.simulate(dy.tunneling(dy.Problem(formula, bounds=bounds), attempts=6), start, seed=0)
    assert run.status == "converged" and run.x == pytest.approx(x, abs=1e-5)


def test_an_optimum_that_is_not_reached_is_no_convergence():
    run = dy.simulate(dy.tunneling(QUARTIC, optimum=-1, attempts=1), [0], seed=0)
    assert run.status == "unsettled" and run.x == pytest.approx([4])


def test_a_pole_is_no_minimum():
    run = dy.simulate(dy.tunneling(dy.Problem("1/x + y^2", bounds=[(-1, 1.1)] * 2)), [-1, 1], seed=0)
    assert run.status == "diverged"


def test_what_it_refuses():
    with pytest.raises(dy.InputError, match="x <= 1"):
        dy.tunneling(dy.Problem("x", bounds=[(0, 2)], constraints="x <= 1"))
    with pytest.raises(dy.InputError, match="noisy_search"):
        dy.tunneling(dy.Problem(lambda x, rng: 0, bounds=[(0, 2)], noisy=True))
    with pytest.raises(dy.InputError, match="epsilon"):
        dy.tunneling(QUARTIC, epsilon=1)
