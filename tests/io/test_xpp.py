"""XPPAUT's files. Each value of a formula below is what XPPAUT 6.11 prints for it."""

import math

import numpy as np
import pytest

import dynopt as dy


@pytest.fixture
def load(tmp_path):
    def load_text(content, name="model.ode"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return dy.load_model(tmp_path / name)

    return load_text


@pytest.fixture
def run(load):
    def run_text(content):
        model = load(content)
        return dy.simulate(model.system, **model.run, engine="scipy")

    return run_text


VALUES = {
    "-a^2": -4,
    "a^b^2": 64,
    "a>1+5": 6,
    "1+5>a": 2,
    "a*b>5": 0,
    "a^2>3": 1,
    "3<a^2": 0,
    "a|0+1": 2,
    "1+a&b": 2,
    "1|0&0": 1,
    "not(a)+1": 1,
    "-a>1": -1,
    "1<a<1.5": 1,
    "a!=b": 1,
    "heav(0)": 1,
    "mod(-1,3)": 2,
    "flr(-.5)": -1,
    "log(10)": math.log(10),
    "a/b/2": 1 / 3,
    "a-(b-1)": 0,
    "a**2*1.e1": 40,
    "if(a>1)then(1)else(2)+5": 6,
    "if(a-2)then(1)else(if((a>b)|(b>2))then(4)else(5))*5": 20,
    "sum(1,10)of(i')": 55,
    "sum(0,1)of(shift(a,i')^2)": 13,
    "h(5)+h(1.5)": 15.5,
}


@pytest.mark.parametrize(("formula", "value"), VALUES.items())
def test_a_formula_has_the_value_that_xppaut_gives_it(run, formula, value):
    text = f"x'=0\npar a=2,b=3\ntable h % 3 0 2 t^2\naux y={formula}\n@ total=1"
    assert run(text)["y"][-1] == pytest.approx(value)


OSCILLATOR = """# A damped spring
par k=4, c=0.5
init x=1
x'=v
dv/dt=-force(x) - c*v
force(u)=k*u
aux energy=(v^2 + k*x^2)/2
@ total=3, t0=2
done
"""
SPELLINGS = {
    "clean": OSCILLATOR,
    "upper case": OSCILLATOR.upper(),
    "mixed case": OSCILLATOR.replace("c*v", "C*V").replace("force(u)=k*u", "Force(U)=K*u"),
    "short keywords": OSCILLATOR.replace("par k=4, c", "p k=4\nnum c")
    .replace("init", "i")
    .replace("done", "d"),
    "long keywords": OSCILLATOR.replace("par ", "parameters ").replace("init", "initial"),
    "spaces": OSCILLATOR.replace("=", " = ").replace(", ", "  "),
    "x(0)": OSCILLATOR.replace("init x=1", "x(0)=1."),
    "derived": OSCILLATOR.replace("par k=4", "!k=w^2\npar w=2"),
    "names of Python": OSCILLATOR.replace("c*v", "is\nis=del*v\ndel=lambda\nlambda=c").replace("k", "e"),
    "names of functions": OSCILLATOR.replace("force", "sigmoid").replace("c=", "sec=").replace("c*", "sec*"),
    "comments": '% units: SI\n" {c=1} more friction\n' + OSCILLATOR.replace("x=1", "x=1  # metres"),
    "continued": OSCILLATOR.replace(" - c*v", " \\\n - c*v"),
    "what concerns no run": OSCILLATOR.replace(
        "done", "set hard {k=9}\nbdry x-x'\nonly x\n@ xp=t\ndone\nnotes"
    ),
    "windows": OSCILLATOR.replace("\n", "\r\n") + "\x1a",
    "old mac": OSCILLATOR.replace("\n", "\r"),
    "code page": ("# 37 °C, µM\n" + OSCILLATOR).encode("cp1252"),
    "utf-16": OSCILLATOR.encode("utf-16"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_model_ends_at_the_closed_form(run, spelling):
    w = math.sqrt(4 - 1 / 16)
    ended = run(SPELLINGS[spelling])
    assert ended.t[-1] == 5
    assert ended.x[0] == pytest.approx(math.exp(-0.75) * (math.cos(3 * w) + math.sin(3 * w) / (4 * w)))


def test_a_model_keeps_its_names_and_goes_on_to_the_analyses(load):
    model = load(OSCILLATOR, "Spring.ODE")
    assert (model.name, model.description) == ("Spring", "A damped spring")
    assert dy.stability(model.system.with_params(c=1), [0, 0]).rate == pytest.approx(0.5)


def test_arrays_and_blocks(run):
    ended = run(
        "x0'=0\nx[1..3]'=x[j-1]+[j]\n%[1..2]\ny[j]'=[j*2]\ny[j](0)=[j]*.1\n%\naux last=x[3]\n@ total=1"
    )
    assert ended.system.state_names == ("x0", "x1", "x2", "x3", "y1", "y2")
    assert ended.x == pytest.approx([0, 1, 2.5, 4 + 1 / 6, 2.1, 4.2])


@pytest.mark.parametrize("text", ["x(t+1)=x+t\n@ total=4", "x'=x+t\n@ total=4, meth=discrete"])
def test_maps(run, text):
    assert run(text).x == [6]


def test_an_aux_name_wins_over_an_inner_one(run):
    ended = run("x'=j\nj=2\nk=3\naux j=10*j\naux k=k\naux P.E.=x\n@ total=1")
    assert [ended[name][-1] for name in ("x", "j", "k", "P_E_")] == pytest.approx([2, 20, 3, 2])


def test_a_parameter_that_sets_the_length_of_a_sum_cannot_be_changed(load):
    assert list(load("x'=sum(1,n)of(a*i')\npar n=3,a=1").system.params) == ["a"]


def test_global_events(run):
    assert run("x'=1\ny'=0\nglobal 1 x-1 {x=-5;y=2*x}\n@ total=2").x == pytest.approx([-4, -10])
    assert run("x'=a\npar a=1\nglobal -1 {1-t} {a=3}\n@ total=2").x == pytest.approx([4, 3])
    assert run("x'=0\npar a=3\nglobal 0 t {x=2*a}").x == [6]
    assert run("x'=1\nglobal 1 x-1.5 {arret=1}").t[-1] == pytest.approx(1.5)
    assert run("x'=1\n@ fold=x, total=10").x == pytest.approx([10])


def test_a_negative_step_runs_backward(run):
    assert run("x'=1\n@ total=4, dt=-.5").x == pytest.approx([-4])


def test_a_formula_in_place_of_a_number_is_read_as_xppaut_reads_it_with_a_warning(load):
    with pytest.warns(UserWarning, match="Line 2: XPPAUT reads a=1/3 as 1"):
        assert load("x'=a\npar a=1/3").system.params["a"] == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("y'=-delay(y,1)", "Delays"),
        ("y(t)=int{exp(-t)#x}", "Volterra"),
        ("volt y=1", "Volterra"),
        ("markov z 2", "Markov chains"),
        ("table w weights.tab", "Tables from files"),
        ("export {x} {y}", "DLLs"),
        ("special k=conv(even,9,2,w,x)", "The networks"),
        ("0=x+y", "Algebraic"),
        ("#include other.ode", "Included files"),
        ("y'=ran(1)", "ran and normal"),
        ("y'=-xx", "The name xx is not declared"),
        ("y'=sine(x)", "The function sine is not declared. Did you mean 'sin'"),
        ("y'=max(x)", "max takes 2 arguments"),
        ("y'=(x", "Expected '\\)'"),
        ("y'=__import__('os')", "Unexpected"),
        ("par X=1", "The name X is taken"),
        ("par a=0,5", "'5' is no name"),
        ("init z=1", "z has a first value, but no equation"),
        ("global 1 x {q=1}", "global assigns to q"),
        ("hello world", "'hello' is no keyword"),
        ("%[1..2]", "This array has no closing"),
    ],
)
def test_what_is_not_supported_or_wrong_is_named_with_its_line(load, line, cause):
    with pytest.raises(dy.InputError, match=f"model.ode: Line 3: {cause}"):
        load(f"# a model\nx'=-x\n{line}\n")


def test_a_huge_array_is_refused_before_it_is_written_out(load):
    with pytest.raises(dy.LimitError):
        load("x[1..1000000000]'=0")


def test_no_damage_to_a_file_is_a_crash(load):
    rng, loaded = np.random.default_rng(0), 0
    for _ in range(300):
        letters = list(OSCILLATOR)
        letters[rng.integers(len(letters))] = rng.choice(list("()[]{}=,'!%#\\ \n-^.0é"))
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("warnings.warn", lambda *_, **__: None)
                loaded += load("".join(letters)).system.size > 0
        except dy.InputError:
            pass
    assert 30 < loaded < 270


def test_wiener_is_the_white_noise_of_a_flow(load):
    model = load("wiener w\npar s=3\nkick=s*w\nx'=-2*x+kick\ny'=-y-w\n@ dt=0.01, total=4, seed=7")
    np.testing.assert_allclose(dy.fluctuations(model.system, [0, 0]).covariance, [[9 / 4, -1], [-1, 1 / 2]])
    run = dy.simulate(model.system, **model.run)
    assert (run.dt, run.t[-1], model.run["seed"]) == (0.01, 4, 7) and run["x"].std() > 0.3
    with pytest.raises(dy.InputError, match="linearly"):
        load("wiener w\nx'=w^2")


def test_a_map_draws_from_ran_and_normal(load):
    local = dy.fluctuations(load("x(t+1)=ran(6)+normal(1,2)").system, [4])
    assert local.covariance[0, 0] == pytest.approx(6**2 / 12 + 2**2)
