"""`dynopt derive`: the landscape and equations of a model, and its linearisation, as text or LaTeX."""

import json
from typing import Any

import sympy

import dynopt
from dynopt.cli.json_form import names_of, to_json
from dynopt.core.errors import InputError
from dynopt.core.report import describe
from dynopt.formula.symbolic import printing
from dynopt.formula.symbolic.to_sympy import to_sympy
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics, has_equations


def print_derivation(system: System, options: dict[str, Any]) -> None:
    if not has_equations(system):
        raise InputError(f"{system.name} is a search: it has a step rule, and no equations to derive.")
    as_latex = "latex" in options
    parts = _derivation(system, options, as_latex)
    if "json" in options:
        print(json.dumps(to_json(parts | names_of(system) | {"params": system.params})))
        return
    for title, lines in parts.items():
        title = title.replace("_", " ")
        lines = [lines] if isinstance(lines, str) else lines
        if as_latex:
            rows = " \\\\\n".join(f"  &{line}" for line in lines)
            print(f"% {title}\n\\begin{{align*}}\n{rows}\n\\end{{align*}}")
        else:
            print(title, *(f"  {line}" for line in lines), sep="\n")
    if system.params and as_latex:
        print(f"% params: {describe(system.params)!a}".replace("'", ""))
    elif system.params:
        print(f"params\n  {describe(system.params)}")


def _derivation(system: Dynamics, options: dict[str, Any], as_latex: bool) -> dict[str, Any]:
    show = printing.latex if as_latex else printing.text
    parts: dict[str, Any] = {"landscape": show(system.landscape.expr)} if system.landscape else {}
    parts["equations_of_the_mean_field" if system.is_noisy else "equations"] = [
        f"{_left(system, name, as_latex)} = {show(rhs)}"
        for name, rhs in zip(system.state_names, system.rhs, strict=True)
    ]
    if system.noise and system.noise.amplitudes:
        amplitudes = to_sympy(
            [amplitude for _, _, amplitude in system.noise.amplitudes], system.sympy_symbols
        )
        parts["amplitudes_of_the_noise"] = [
            f"{_left(system, system.state_names[row], as_latex)}: {show(amplitude)}"
            for (_, row, _), amplitude in zip(system.noise.amplitudes, amplitudes, strict=True)
        ]
    system = system.mean_field
    if "jacobian" in options:
        parts["jacobian"] = (
            show(system.jacobian) if as_latex else [show(row) for row in system.jacobian.tolist()]
        )
    if at := options.get("at"):
        factors = sympy.factor(dynopt.characteristic_polynomial(system, at).as_expr())
        eigenvalues = dynopt.closed_form_eigenvalues(system, at).eigenvalues
        parts["characteristic_polynomial"] = show(factors)
        if eigenvalues:
            parts["eigenvalues"] = [show(value) for value in eigenvalues]
        conditions = sympy.And.make_args(dynopt.stability_conditions(system, at))
        parts["stability_conditions"] = sorted(map(show, conditions), key=lambda text: (len(text), text))
    return parts


def _left(system: Dynamics, name: str, as_latex: bool) -> str:
    if as_latex:
        return (r"\frac{d}{dt}%s" if system.continuous else "{%s}^{+}") % printing.latex_name(name)
    return f"{name}'" if system.continuous else f"next {name}"
