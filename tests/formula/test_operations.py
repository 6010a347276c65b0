"""Every record of the table against mpmath. An operation that is added is tested with no edit here."""

import json
import math
from functools import cache
from itertools import product

import mpmath
import numpy as np
import pytest
import sympy

import dynopt as dy
from dynopt.formula import derivatives, graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.contraction import Contractor
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval.planes import PlaneProgram
from dynopt.formula.parse.reading import read_formula
from dynopt.formula.symbolic.to_sympy import to_sympy
from dynopt.formula.table import OPERATIONS, ArrayOperation, with_order
from dynopt.io.saved.formulas import FormulaTable, formulas_from

mp = mpmath.mp.clone()
mp.dps = 60
NONE = np.empty(0)
SIZES = [1e-9, 0.03, 0.49, 0.51, 0.97, 1.01, 1.46, 1.99, 2.02, 3.1, 6.99, 7.01, 12.5, 24.7]
ORDINARY = sorted(sign * size for size in SIZES for sign in (-1, 1))
EXTREME = [5e-324, 1e-310, 1e-170, 1.0, 2.0, 40.0, 400.0, 710.0, 1e4, 1e22, 1e200, 1.7e308]


def cases():
    for name, record in OPERATIONS.items():
        if name != "unspecified" and not isinstance(record, ArrayOperation):
            for order in [k for k in (-2, 0, 1, 2, 3, 4) if k in record.orders] if record.orders else [None]:
                if name != "powi" or order not in (0, 1):
                    node = graph.make(name, graph.symbols("abc"[: record.arity or 2]), order)
                    yield pytest.param(node, id=name if order is None else f"{name} {order}")


each_operation = pytest.mark.parametrize("node", list(cases()))


def exact(node, *point):
    """The value, or None where there is none."""
    try:
        value = OPERATIONS[node.op].in_mpmath(mp, *with_order(map(mp.mpf, point), node.value))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


@cache
def samples(node):
    """Points in rows, and the values there: NaN where there is none."""
    axes = [ORDINARY] if len(node.args) == 1 else [[-2.5, -0.3, 0.7, 3], [-1.9, 0.4, 2], [-30, 1.1]]
    points = np.array(list(product(*axes[: len(node.args)])))
    values = [exact(node, *point) for point in points]
    return points, np.array([math.nan if value is None else float(value) for value in values])


def assert_accurate(node, found):
    expected = samples(node)[1]
    # Higher derivatives cancel, and near a zero of the gamma family the error is absolute.
    rtol = {None: 1e-13, 0: 1e-13, 1: 1e-12, 2: 1e-10}.get(node.value, 1e-6 if "erfc" in node.op else 1e-11)
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=2e-15 * ("gamma" in node.op) + 1e-50)


@each_operation
def test_floats_arrays_and_constants(node):
    function, points = VectorFunction(node.args, (), (node,)), samples(node)[0]
    assert_accurate(node, function(points, NONE)[:, 0])
    assert_accurate(node, [function(point[None], NONE).item() for point in points])
    constants = [graph.rebuild(node, tuple(map(graph.const, point))) for point in points]
    assert_accurate(node, [constant.number for constant in constants])


@each_operation
def test_compiled(node):
    pytest.importorskip("llvmlite")
    import ctypes

    from dynopt.engines.steppers.compiled.engine import aligned_rows
    from dynopt.engines.steppers.compiled.packs import WIDTH
    from dynopt.engines.steppers.compiled.program import program_for

    program = program_for(VectorFunction(node.args, (), (node,)), with_jacobian=False)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(program.addresses[0])
    state, out, scratch = aligned_rows(len(node.args)), aligned_rows(1), aligned_rows(program.rows + 1)
    coefficients = program.coefficients(NONE)[0]
    scratch[: len(coefficients)] = coefficients[:, None]
    found = []
    for point in samples(node)[0]:
        state[:] = point[:, None]
        routine(state.ctypes.data, out.ctypes.data, scratch.ctypes.data)
        found.append(out[0, WIDTH - 1])
    assert_accurate(node, found)


@each_operation
def test_derivatives(node):
    points, values = samples(node)
    points = points[~np.isnan(values) & (np.abs(points[:, 0]) < 7)][1::3]
    slopes = VectorFunction(node.args, (), derivatives.gradient(node, node.args))(points, NONE)
    step = mp.mpf(10) ** -22
    for point, found in zip(points, slopes, strict=True):
        for place, slope in enumerate(found):
            shifted = ([mp.mpf(x) + h * (k == place) for k, x in enumerate(point)] for h in (step, -step))
            above, below = (exact(node, *beside) for beside in shifted)
            if above is not None:
                assert slope == pytest.approx(float((above - below) / (2 * step)), rel=1e-6, abs=1e-30), point


@each_operation
def test_enclosures_planes_and_inverses(node):
    points, values = samples(node)
    rng = np.random.default_rng(0)
    widths = rng.choice([0, 1e-6, 0.1, 2, 50], (12, 2, *points.shape)) * np.array([-1, 1])[:, None, None]
    boxes = np.hstack(list(points + widths)).transpose(0, 2, 1)
    at, values = np.tile(points, (12, 1)).T, np.tile(values, 12)
    defined = ~np.isnan(values)
    found = enclose(VectorFunction(node.args, (), (node,)), boxes[0].T, boxes[1].T, NONE)
    assert ((found.lower[:, 0] <= values) & (values <= found.upper[:, 0]))[defined].all()
    assert not found.continuous[~defined].any()

    with np.errstate(all="ignore"):
        centres = ia.midpoint(boxes)
        radii = ia.magnitude(ia.outward(boxes - centres))
        _, terms, error = PlaneProgram(node.args, (node,)).planes(boxes, centres, radii)
        plane = terms[0, 0] + (terms[1:, 0] * np.nan_to_num((at - centres) / radii)).sum(axis=0)
        assert not (np.abs(values - plane) > error[0] + 4 * ia.EPSILON * np.abs(terms).sum(axis=0)[0]).any()

    contractor = Contractor(node.args, (node,))
    for row in np.flatnonzero(defined)[: len(points)]:
        limits = np.nextafter(values[row], [[-np.inf], [np.inf]])
        smaller, _, alive = contractor.contract(boxes[:, :, row, None], limits)
        assert alive[0] and (smaller[0, :, 0] <= at[:, row]).all() and (at[:, row] <= smaller[1, :, 0]).all()


@each_operation
def test_enclosures_of_points_are_narrow(node):
    points, values = samples(node)
    found = enclose(VectorFunction(node.args, (), (node,)), points, points, NONE)
    width = (found.upper - found.lower)[:, 0]
    if node.op == "log_erfc" and node.value > 2:
        assert np.isinf(width).all()
    else:
        assert not (width > 1e-10 * (np.abs(values) + 1)).any()


@each_operation
def test_the_ends_of_the_range_are_enclosed(node):
    """Rounding to a double is monotone, so a true enclosure holds the rounded value too."""
    sizes = [size for size in EXTREME if size <= 1e4 or node.op in ("lgamma", "polygamma", "log1p")]
    # Numeric differentiation in 60 digits resolves neither a tiny argument nor a tiny result.
    if node.op in ("sinc", "bernoulli", "log_erfc") and node.value:
        sizes = [1.0, 2.0, 40.0]
    for x in [sign * size for size in sizes for sign in (-1, 1)]:
        point = np.full((1, len(node.args)), x)
        if (value := exact(node, *point[0])) is not None:
            found = enclose(VectorFunction(node.args, (), (node,)), point, point, NONE)
            assert found.lower.item() <= float(value) <= found.upper.item(), x


@each_operation
def test_the_declared_traits_hold(node):
    record, (points, values) = OPERATIONS[node.op], samples(node)
    assert not ((values < record.image.low) | (values > record.image.high)).any()
    assert not (record.monotone * np.diff(values) < 0).any()
    if not record.partial:
        inside = (points[:, 0] > record.domain.low) & (points[:, 0] < record.domain.high)
        np.testing.assert_array_equal(~np.isnan(values), inside)


@each_operation
def test_sympy_both_ways(node):
    points, values = samples(node)
    row = np.nanargmin(np.where(np.isnan(values), np.nan, np.abs(points[:, 0] - 0.8)))
    expression = to_sympy([node])[0]
    at = dict(zip(sympy.symbols("a b c"), map(sympy.Rational, points[row]), strict=False))
    assert float(expression.subs(at).evalf(30)) == pytest.approx(values[row], rel=1e-13)
    back = VectorFunction(node.args, (), (read_formula(expression)[0],))
    assert back(points[row, None], NONE).item() == pytest.approx(values[row], rel=1e-10)


@each_operation
def test_saved_and_spelled(node):
    table = FormulaTable()
    place = table.place(node)
    assert formulas_from(json.loads(json.dumps(table.rows)))[place] is node
    for spelling in OPERATIONS[node.op].spellings:
        assert read_formula(f"{spelling}(a)")[0] is node


def test_lgamma_from_text_to_a_proof_and_a_file(tmp_path):
    found = dy.minimize("lgamma(x)", bounds=[(-3, 50)])
    assert found.certified
    assert found.fun == pytest.approx(float(mp.loggamma(mp.findroot(mp.digamma, 1.5))), abs=1e-9)
    dy.save(dy.simulate(dy.gradient_flow(dy.Problem("lgamma(x)")), [4]), tmp_path / "run.npz")
    run = dy.load(tmp_path / "run.npz")
    assert dy.stability(run.system, run.x).rate == pytest.approx(float(mp.psi(1, run.x[0])))


def test_an_unspecified_function_has_derivatives_and_no_value():
    x, y = graph.symbols("xy")
    slope = derivatives.gradient(graph.unspecified("f", (x, y)), (y,))[0]
    assert slope is graph.unspecified("f", (x, y), (0, 1))
    table = FormulaTable()
    place = table.place(slope)
    assert formulas_from(json.loads(json.dumps(table.rows)))[place] is slope
    function, point = VectorFunction((x, y), (), (slope,)), np.ones((1, 2))
    for use in (lambda: function(point, NONE), lambda: enclose(function, point, point, NONE)):
        with pytest.raises(dy.InputError, match="f is unspecified"):
            use()
