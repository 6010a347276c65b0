"""`fluctuations` against closed forms and brute force, and what the other analyses make of noise."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import linalg, optimize, stats

import dynopt as dy

H = np.array([[4.0, 1], [1, 2]])
BOWL = "2*x^2 + x*y + y^2"
CURVED = dy.sampled(dy.Problem("h*x^2/2", random={"h": stats.norm(3, 2)}))
TILTED = dy.sampled(dy.Problem(f"{BOWL} + a*x + b*y", random={"a": stats.uniform(-1, 2), "b": stats.t(3)}), 5)


def test_langevin_keeps_the_gibbs_covariance():
    np.testing.assert_allclose(
        dy.fluctuations(dy.langevin(BOWL, 0.3), [0, 0]).covariance, 0.3 * linalg.inv(H)
    )
    heavy = dy.fluctuations(dy.langevin(BOWL, 0.3, mass=2, friction=5), [0, 0])
    np.testing.assert_allclose(
        heavy.covariance, 0.3 * linalg.block_diag(linalg.inv(H), np.eye(2) / 2), atol=1e-14
    )


def test_noise_that_only_adds_leaves_the_rate_and_the_step():
    local, kept = dy.fluctuations(dy.gradient_descent(TILTED, 0.2), [0, 0]), np.eye(2) - 0.2 * H
    expected = linalg.solve_discrete_lyapunov(kept, 0.2**2 * np.diag([1 / 3, 3]) / 5)
    np.testing.assert_allclose(local.covariance, expected)
    plain = dy.stability(dy.gradient_descent(BOWL, 0.2), [0, 0])
    assert (local.rate, local.max_step) == pytest.approx((plain.rate, plain.max_step))


@pytest.mark.parametrize("beta", [0, 0.5, 0.95])
@pytest.mark.parametrize("step", [1e-5, 0.3, 40])
def test_the_largest_step_in_mean_square(beta, step):
    limit = 2 * 3 * (1 - beta**2) / (9 * (1 - beta) + 4 * (1 + beta))
    local = dy.fluctuations(dy.momentum(CURVED, step, beta), [0])
    assert local.max_step == pytest.approx(limit, rel=1e-9) and local.stable == (step < limit)


def test_it_sees_what_runs_hide():
    descent = dy.Map({"x": "x - step*h*x"}, params={"step": 0.5}, random={"h": stats.norm(3, 2)})
    assert np.abs(dy.ensemble(descent, [1] * 1000, 500, seed=0).states).max() < 1e-10
    local = dy.fluctuations(descent, [0])
    assert (local.stable, local.covariance) == (False, None)
    assert (local.rate, local.max_step) == pytest.approx((-np.log(1.25) / 2, 6 / 13))


def test_a_polynomial_in_several_names_is_exact():
    laws = {"a": stats.norm(), "b": stats.norm(), "e": stats.norm(0, 0.5)}
    descent = dy.gradient_descent(dy.sampled(dy.Problem("(a*x + b*y - e)^2/2", random=laws)), 0.1)
    local = dy.fluctuations(descent, [0, 0])
    np.testing.assert_allclose(local.covariance, np.eye(2) * 0.1 * 0.25 / (2 - 0.1 * 4), atol=1e-14)
    assert local.max_step == pytest.approx(2 / 4) and not local.reason


@pytest.mark.parametrize(("rows", "size", "batch"), [(7, 2, 1), (7, 2, 3), (16, 14, 2)])
def test_minibatches_agree_with_a_sum_over_all_of_them(rows, size, batch):
    rng = np.random.default_rng(size)
    a, y = rng.normal(size=(rows, size)), rng.normal(size=rows)
    w, batches = np.linalg.lstsq(a, y)[0], np.array(list(itertools.combinations(range(rows), batch)))
    hessians = a[batches].transpose(0, 2, 1) @ a[batches] / batch
    slopes = (a * (a @ w - y)[:, None])[batches].mean(axis=1)
    identity, mean = np.eye(size), hessians.mean(axis=0)
    square = np.mean([np.kron(each, each) for each in hessians], axis=0)

    def moments(step):
        return np.eye(size**2) - step * (np.kron(identity, mean) + np.kron(mean, identity)) + step**2 * square

    problem = dy.Problem("mean((A @ w - y)^2)/2", shapes={"w": size}, data={"A": a, "y": y})
    local = dy.fluctuations(dy.gradient_descent(dy.sampled(problem, batch), 0.05), w)
    source = 0.05**2 * slopes.T @ slopes / len(slopes)
    expected = linalg.solve(np.eye(size**2) - moments(0.05), source.ravel())
    np.testing.assert_allclose(local.covariance.ravel(), expected, rtol=1e-6)
    assert local.rate == pytest.approx(-np.log(linalg.eigvalsh(moments(0.05))[-1]) / 2, rel=1e-5)
    limit = optimize.brentq(lambda step: linalg.eigvalsh(moments(step))[-1] - 1, 0.05, 10)
    assert local.max_step == pytest.approx(limit) and not local.reason


@pytest.mark.parametrize("size", [1, 15])
@pytest.mark.parametrize("strength", [1, 3])
def test_a_flow_whose_noise_multiplies_its_state(size, strength):
    flow = dy.Flow({"x": "-2*x"}, shapes={"x": size}, noise={"x": f"{strength}*x + 1"})
    local = dy.fluctuations(flow, np.zeros(size))
    assert local.rate == pytest.approx(2 - strength**2 / 2) and local.stable == (strength == 1)
    assert not local.stable or local.covariance == pytest.approx(np.eye(size) / 3)


@pytest.mark.parametrize("seed", range(4))
def test_units_and_origin_change_nothing(seed):
    a, b, pace = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, 3)

    def found(a, b, pace, origin):
        flow = dy.Flow(
            {"x": "k*a*(v - u)", "y": "-k*b*(v + 3*u)"},
            params={"a": a, "b": b, "k": pace},
            define={"u": f"x/a - {origin}", "v": "y/b"},
            noise={"y": "sqrt(k)*b*(1 + u)"},
        )
        local = dy.fluctuations(flow, [a * origin, 0])
        return np.append(local.covariance / np.outer([a, b], [a, b]), local.rate / pace)

    np.testing.assert_allclose(found(a, b, pace, 1000), found(1, 1, 1, 0), rtol=1e-8)


def test_adam_is_taken_where_its_steps_balance():
    adam = dy.adam(dy.sampled(dy.Problem("(x - c)^2", random={"c": stats.norm(1)})), 0.01, beta2=0.99)
    local, ends = dy.fluctuations(adam, [1]), dy.ensemble(adam, [1] * 2000, 800, seed=0)
    assert local.state == pytest.approx([1, 0, 4], abs=1e-6) and "quadrature" in local.reason
    assert local.deviations == pytest.approx(ends.states.std(axis=0), rel=0.08)


def test_a_run_stands_for_the_well_that_it_ends_in():
    run = dy.simulate(dy.langevin("(x^2 - 1)^2", "0.05 + exp(-9*t)"), [-1], 5, seed=0)
    local = dy.fluctuations(run)
    assert (*local.state, *local.covariance[0]) == pytest.approx((-1, 0.05 / 8))


@pytest.mark.parametrize(
    ("system", "at", "cause"),
    [
        (dy.langevin("x^2", 1), 3, "No equilibrium"),
        (dy.langevin("x^4", 1), 0, "higher-order"),
        (dy.langevin("abs(x)", 1), 0, "kink"),
        (dy.langevin("x^2", "2 + sin(t)"), 0, "time"),
        (dy.Flow({"x": "-x"}, noise={"x": "2*abs(x)"}), 0, "kink"),
        (dy.Flow({"x": "-2*x"}, noise={"x": "2*x"}), 0, "higher-order"),
        (dy.Map({"x": "x/2 - sign(x - c)"}, random={"c": stats.norm()}), 0, "kink|No equi"),
    ],
)
def test_there_is_no_verdict_without_grounds(system, at, cause):
    local = dy.fluctuations(system, [at])
    assert (local.stable, local.covariance) == (None, None)
    assert any(words in local.reason for words in cause.split("|"))


def test_without_noise_nothing_fluctuates():
    local = dy.fluctuations(dy.gradient_descent("x^2", 0.1), [0])
    assert (local.stable, *local.deviations, local.max_step) == pytest.approx((True, 0, 1))


def test_a_step_with_no_variance_is_refused():
    with pytest.raises(dy.InputError, match="no variance"):
        dy.fluctuations(dy.Map({"x": "x/2 + u"}, random={"u": stats.t(2)}), [0])


def test_tune_finds_the_best_rate_in_mean_square():
    tuned = dy.tune(dy.gradient_descent(CURVED, 0.1), [0], over={"step": (0, 1)})
    assert tuned.params["step"] == pytest.approx(3 / 13, rel=1e-3)
    assert tuned.rate == tuned.fluctuations.rate == pytest.approx(-np.log(4 / 13) / 2)


def test_tune_sees_the_noise_of_minibatches():
    a = np.random.default_rng(0).normal(size=(300, 1))
    problem = dy.Problem("mean((A @ w)^2)/2", shapes={"w": 1}, data={"A": a})
    tuned = dy.tune(dy.gradient_descent(dy.sampled(problem), 0.1), [0], over={"step": (0, 1)}, samples=16)
    assert tuned.params["step"] == pytest.approx(np.mean(a**2) / np.mean(a**4), rel=1e-3)


BOX, OVER = {"x": (-2, 2)}, {"temperature": (0, 1)}
WELLS = dy.langevin(dy.Problem("(x^2 - 1)^2", bounds=BOX), 0.5)
COLD = WELLS.with_params(temperature=0)
WITHOUT_MEANING = {
    "equilibria": lambda: dy.equilibria(WELLS),
    "basins": lambda: dy.basins(WELLS),
    "attractors": lambda: dy.attractors(WELLS),
    "lyapunov": lambda: dy.lyapunov(WELLS, [1]),
    "periodic_orbit": lambda: dy.periodic_orbit(WELLS, [1]),
    "orbit_diagram": lambda: dy.orbit_diagram(COLD, [1], over={"temperature": [0, 1]}),
    "continuation": lambda: dy.continuation(COLD, [1], OVER),
    "bifurcation_diagram": lambda: dy.bifurcation_diagram(COLD, [1], OVER),
    "region_of_attraction": lambda: dy.region_of_attraction(WELLS, [1], BOX),
    "worst_case": lambda: dy.worst_case(dy.gradient_descent(CURVED, 0.1), 1, 2),
    "tune for a share": lambda: dy.tune(COLD, over=OVER, goal="share"),
    "stability_conditions": lambda: dy.stability_conditions(WELLS, [1]),
    "characteristic_polynomial": lambda: dy.characteristic_polynomial(WELLS, [1]),
    "closed_form_eigenvalues": lambda: dy.closed_form_eigenvalues(WELLS, [1]),
    "mode_matrices": lambda: dy.mode_matrices(dy.langevin(dy.symmetric("x^2"), 1), [0, 0]),
    "fit": lambda: dy.fit(WELLS, {"t": [0, 1, 2], "x": [2, 1, 1]}, guess={"friction": 1}, start=[2]),
    "explore": lambda: dy.explore(COLD, [1], over=OVER),
}


@pytest.mark.parametrize("name", WITHOUT_MEANING)
def test_an_analysis_without_a_meaning_refuses(name):
    with pytest.raises(dy.InputError, match="mean field"):
        WITHOUT_MEANING[name]()


def test_the_mean_field_is_named_or_asked_for():
    assert "mean field" in repr(dy.stability(WELLS, [1]))
    assert "mean field" in dy.plot(WELLS, Figure().add_subplot()).get_title()
    assert len(dy.equilibria(WELLS.mean_field)) == 3


def test_studies_run_with_the_noise():
    swept = dy.sweep(COLD, [1], over={"temperature": [0, 0.1, 0.1]}, until=5, seed=0)
    assert swept.x[0] == pytest.approx(1) and len(set(swept.x.ravel())) == 3
    assert np.isnan(swept.rate[1:]).all() and swept.status[1] == "unsettled"
    compared = dy.compare(
        [dy.gradient_descent(TILTED, 0.1), dy.momentum(TILTED, 0.1, 0.5)], [1, 1], 50, seed=0
    )
    assert np.isnan(compared.rates).all()
