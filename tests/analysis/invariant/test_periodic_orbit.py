import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynopt as dy
from dynopt.analysis.invariant.cycles.floquet import log_multipliers

VAN_DER_POL = dy.Flow({"x": "y", "y": "mu*(1 - x^2)*y - x"}, {"mu": 1})
LORENZ = dy.Flow({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"})
LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, {"r": 3.2})
# The unit circle, with the period 2π and the multipliers exp(4πa) and exp(2πb).
CIRCLE = dy.Flow(
    {"x": "a*x*(x^2 + y^2 - 1) - y", "y": "a*y*(x^2 + y^2 - 1) + x", "z": "b*z"}, {"a": -1, "b": -1}
)


def integrated(system, state, times):
    def rates(t, y):
        return system.function(system.with_clock(y[None], t), system.params.vector)[0, : system.size]

    return solve_ivp(rates, (0, times[-1]), state, "DOP853", times, rtol=1e-12, atol=1e-12).y.T


@pytest.mark.parametrize("period", [None, 5.5, 8, 13])
def test_van_der_pol_has_the_published_period(period):
    orbit = dy.periodic_orbit(VAN_DER_POL, [1, 1], period)
    assert orbit.period == pytest.approx(6.6632868593231301897, rel=1e-11)  # Hairer, Nørsett and Wanner
    assert orbit.extremes[1, 0] == pytest.approx(2.00861986087484, abs=1e-4)
    assert orbit.stable and orbit.rate == pytest.approx(-np.log(8.5969506e-4) / orbit.period)
    times = np.linspace(0, 10, 23)
    np.testing.assert_allclose(orbit.at(times), integrated(VAN_DER_POL, orbit.state, times), atol=1e-7)


@pytest.mark.parametrize(("mu", "period"), [(100, 162.8370710923), (1000, 1614.401125808)])
def test_a_relaxation_cycle(mu, period):
    orbit = dy.periodic_orbit(VAN_DER_POL, [2, 0], params={"mu": mu})
    assert orbit.period == pytest.approx(period, rel=1e-9)
    # The average of −trace = mu·(x² − 1) over the slow manifold, on which dt = mu·(1/x − x) dx.
    assert orbit.stable and orbit.rate == pytest.approx(
        mu * (1.5 + 2 * np.log(2)) / (3 - 2 * np.log(2)), rel=0.02
    )


@pytest.mark.parametrize("mu", 10 ** np.random.default_rng(0).uniform(2, 4.5, 8))
def test_relaxation_cycles_have_dorodnitsyns_period(mu):
    period = (3 - 2 * np.log(2)) * mu + 7.0143 * mu ** (-1 / 3) - 2 / 3 * np.log(mu) / mu - 1.3233 / mu
    assert dy.periodic_orbit(VAN_DER_POL, [2, 0], params={"mu": mu}).period == pytest.approx(period, rel=1e-4)


@pytest.mark.parametrize(("a", "b"), [(-1, -3), (0.5, 0.2), (3, -5), (-4, 6), (2, 0.01)])
def test_strongly_unstable_orbits_keep_all_their_multipliers(a, b):
    orbit = dy.periodic_orbit(CIRCLE, [1.01, 0.02, 0.01], 6, params={"a": a, "b": b})
    assert orbit.period == pytest.approx(2 * np.pi) and orbit.stable == (max(a, b) < 0)
    expected = sorted(np.exp([4 * np.pi * a, 2 * np.pi * b]), reverse=True)
    np.testing.assert_allclose(orbit.multipliers, expected, rtol=1e-5)


def test_the_shortest_orbit_of_the_lorenz_system():
    orbit = dy.periodic_orbit(LORENZ, [-13.8, -19.6, 27], 1.5)
    assert orbit.period == pytest.approx(1.5586522107162, rel=1e-11)  # Viswanath
    assert orbit.multipliers[0] == pytest.approx(4.7129473) and orbit.stable is False
    assert orbit.multipliers.prod() == pytest.approx(np.exp(-41 / 3 * orbit.period), rel=1e-6)


def test_a_mode_that_turns_fast_is_resolved_though_the_orbit_is_smooth():
    flow = dy.Flow(
        {
            "x": "x*(1 - x^2 - y^2) - y",
            "y": "y*(1 - x^2 - y^2) + x",
            "u": "u/99 - 40.2*v",
            "v": "40.2*u + v/99",
        }
    )
    orbit = dy.periodic_orbit(flow, [1, 0, 0, 0], 6.3)
    assert orbit.multipliers[0] == pytest.approx(np.exp(2 * np.pi * (1 / 99 + 40.2j)), abs=1e-6)


@pytest.mark.parametrize("period", [None, 3.1])
def test_a_forced_oscillator_has_its_closed_form(period):
    orbit = dy.periodic_orbit(dy.Flow({"x": "v", "v": "cos(2*t) - x - v/5"}), [0, 0], period)
    assert orbit.period == pytest.approx(np.pi)
    np.testing.assert_allclose(orbit.states[:, 0], (np.exp(2j * orbit.t) / (-3 + 0.4j)).real, atol=1e-9)
    np.testing.assert_allclose(np.abs(orbit.multipliers), [np.exp(-np.pi / 10)] * 2)


def test_a_subharmonic_from_the_end_of_a_run():
    duffing = dy.Flow({"x": "v", "v": "x - x^3 - 0.3*v + 0.28*cos(1.2*t)"})
    orbit = dy.periodic_orbit(duffing, dy.simulate(duffing, [1, 0], until=100))
    assert orbit.period == pytest.approx(2 * 2 * np.pi / 1.2) and orbit.stable  # Jordan and Smith
    np.testing.assert_allclose(integrated(duffing, orbit.state, orbit.t), orbit.states, atol=1e-7)


def test_a_square_wave_as_the_force():
    orbit = dy.periodic_orbit(dy.Flow({"x": "(1 if mod(t, 3) < 1 else 0) - x"}), [0])
    assert orbit.state[0] == pytest.approx((np.e - 1) / (np.e**3 - 1), rel=1e-7)
    assert orbit.multipliers[0] == pytest.approx(np.exp(-3))


def test_an_orbit_through_kinks():
    flow = dy.Flow({"x": "y - x + abs(x + 1) - abs(x - 1)", "y": "-x"})
    orbit = dy.periodic_orbit(flow, [1, 1])
    np.testing.assert_allclose(integrated(flow, orbit.state, orbit.t), orbit.states, atol=1e-6)
    # The trace is 1 where |x| < 1, and −1 elsewhere. The mesh places each jump of it to about 1e-4.
    inside = np.mean(np.abs(orbit.at(np.linspace(0, orbit.period, 400_000))[:, 0]) < 1)
    assert orbit.rate == pytest.approx(1 - 2 * inside, abs=2e-4)


@pytest.mark.parametrize("eccentricity", [0, 0.5, 0.9])
def test_keplers_orbit_is_the_one_through_the_start(eccentricity):
    flow = dy.Flow({"x": "u", "y": "v", "u": "-x/(x^2 + y^2)^1.5", "v": "-y/(x^2 + y^2)^1.5"})
    start = [1 - eccentricity, 0, 0, np.sqrt((1 + eccentricity) / (1 - eccentricity))]
    assert dy.periodic_orbit(flow, start, 6).period == pytest.approx(2 * np.pi, rel=1e-7)


def test_arenstorfs_orbit_among_its_family():
    define = {"earth": "(1 - m)/((x + m)^2 + y^2)^1.5", "moon": "m/((x + m - 1)^2 + y^2)^1.5"}
    equations = {"x''": "x + 2*y' - earth*(x + m) - moon*(x + m - 1)", "y''": "y - 2*x' - (earth + moon)*y"}
    flow = dy.Flow(equations, params={"m": 0.012277471}, define=define)
    start = {"x": 0.994, "y": 0, "v_x": 0, "v_y": -2.00158510637908}
    orbit = dy.periodic_orbit(flow, [start[name] for name in flow.state_names], 17)
    assert orbit.period == pytest.approx(17.06521656, rel=1e-6) and not orbit.stable


def test_without_friction_the_orbit_is_the_one_through_the_start():
    from scipy.special import ellipk

    orbit = dy.periodic_orbit(dy.Flow({"x": "v", "v": "-sin(x)"}), [2, 0])
    assert orbit.period == pytest.approx(4 * ellipk(np.sin(1) ** 2), rel=1e-6) and orbit.stable is None


@pytest.mark.parametrize(("r", "start", "guess"), [(3.2, 0.3, None), (3.2, 0.5, 4), (3.9, 0.36, 2)])
def test_the_logistic_map_has_a_cycle_of_two(r, start, guess):
    orbit = dy.periodic_orbit(LOGISTIC, [start], guess, params={"r": r})
    assert orbit.period == 2 and orbit.multipliers.tolist() == [pytest.approx(4 + 2 * r - r**2)]
    assert sorted(orbit.states[:, 0]) == pytest.approx(sorted(np.roots([r**2, -r * (r + 1), r + 1])))


def test_a_long_unstable_cycle_of_a_map():
    orbit = dy.periodic_orbit(LOGISTIC, [np.sin(np.pi * 123456 / (2**20 - 1)) ** 2], 20, params={"r": 4})
    assert orbit.period == 20 and abs(orbit.multipliers[0]) == pytest.approx(2**20)


def test_a_forced_map_and_a_method():
    orbit = dy.periodic_orbit(dy.Map({"x": "x/2 + mod(t, 3)"}), [0])
    assert orbit.states[:, 0].tolist() == pytest.approx([20 / 7, 10 / 7, 12 / 7])
    descent = dy.periodic_orbit(dy.gradient_descent("sqrt(1 + x^2)", 4), [1])
    assert sorted(descent.path.ravel()) == pytest.approx([-(3**0.5), 3**0.5])


@pytest.mark.parametrize(
    ("factor", "shift", "pace"), [(1e-6, 0, 1), (1e6, 0, 1), (1, 1e6, 1), (1, 0, 1e-6), (1, 0, 1e6)]
)
@pytest.mark.parametrize("guess", [None, 7])
def test_no_orbit_depends_on_units_or_origin(factor, shift, pace, guess):
    x = f"((x - {shift})/{factor})"
    flow = dy.Flow(
        {"x": f"{pace * factor}*y", "y": f"{pace}*((1 - {x}^2)*y - {x})", "z": f"{pace}*({x} - z)"}
    )
    orbit = dy.periodic_orbit(flow, [2 * factor + shift, 0, 1], guess and guess / pace)
    assert orbit.period * pace == pytest.approx(6.66328685932, rel=1e-8)
    assert orbit.multipliers == pytest.approx([np.exp(-6.66328685932), 8.5969506e-4], rel=1e-5)


def test_multipliers_of_a_product_with_known_eigenvalues():
    rng = np.random.default_rng(0)
    bases = [np.linalg.qr(rng.normal(size=(4, 4)))[0] for _ in range(30)]
    triangle = np.triu(rng.normal(size=(4, 4)), 1) + np.diag([9, 1, 0.9, 0.01])
    factors = np.array([bases[(k + 1) % 30] @ triangle @ bases[k].T for k in range(30)])
    assert sorted(log_multipliers(factors, 1e-300)[0]) == pytest.approx(
        30 * np.log([0.01, 0.9, 1, 9]), abs=1e-6
    )


def test_an_orbit_prints_tabulates_saves_and_moves(tmp_path):
    orbit = dy.periodic_orbit(VAN_DER_POL, [2, 0], 6.6)
    dy.save(orbit, tmp_path / "orbit.npz")
    loaded = dy.load(tmp_path / "orbit.npz")
    assert repr(loaded) == repr(orbit) and "6.663287" in repr(orbit)
    assert list(loaded.table()) == ["t", "x", "y"] and not loaded.states.flags.writeable
    assert dy.periodic_orbit(VAN_DER_POL, loaded, params={"mu": 2}).period == pytest.approx(7.62987448)


@pytest.mark.parametrize(
    ("system", "start", "period", "cause"),
    [
        (dy.heavy_ball("x^2", 1, 0.1), [1], None, "comes to rest"),
        (dy.heavy_ball("x^2", 1, 0.01), [1], 4.4, "No periodic orbit"),
        (LORENZ, [1, 1, 1], None, "chaotic"),
        (dy.Map({"x": "2*x"}), [1], None, "diverged"),
        (dy.Flow({"x": "-x"}), [1], None, "one state"),
        (dy.Flow({"x": "v", "v": "-x - sign(v)"}), [1, 0], None, "jump"),
        (dy.Flow({"x": "sin(t) + sin(sqrt(2)*t) - x"}), [1], None, "periodic in time"),
        (dy.Flow({"x": "sin(t) - x"}), [1], 3, "multiple"),
        (dy.nelder_mead(dy.Problem("x^2")), [1], None, "no equations"),
        (LOGISTIC, [0.5], 2.5, "whole number"),
        (VAN_DER_POL, [2, 0], -1, "positive"),
        (VAN_DER_POL, [2], None, "shape"),
    ],
)
def test_bad_input_is_named(system, start, period, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.periodic_orbit(system, start, period)
