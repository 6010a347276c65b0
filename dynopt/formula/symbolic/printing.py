"""SymPy objects as text and LaTeX. A user's names stay text: they never act as markup."""

import re
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

_ESCAPES = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", " ": r"\ "} | {
    c: "\\" + c for c in "{}$&#%_"
}
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|rho|sigma|tau|upsilon|phi|chi|"
    "psi|omega|Gamma|Delta|Theta|Lambda|Xi|Sigma|Phi|Psi|Omega"
)


def text(expression: Any) -> str:
    """Plain text, with `^` for powers."""
    return str(sympy.sstr(expression, full_prec=False)).replace("**", "^")


def latex(expression: Any) -> str:
    return str(_Printer({"mul_symbol": r"\,"}).doprint(expression))


def latex_name(name: str) -> str:
    """`x1_a` as x with the subscript 1,a; a longer word upright."""
    match = re.fullmatch(r"([^\W\d_]+)([0-9]*)((?:_[^\W_]+)*)", name)
    if match is None:
        return rf"\mathrm{{{''.join(_ESCAPES.get(c, c) for c in name)}}}"
    stem, subscripts = match[1], [part for part in (match[2], *match[3].split("_")) if part]
    if _GREEK.fullmatch(stem):
        stem = "\\" + stem
    elif len(stem) > 1:
        stem = rf"\mathrm{{{stem}}}"
    return f"{stem}_{{{','.join(subscripts)}}}" if subscripts else stem


class _Printer(LatexPrinter):  # type: ignore[misc]  # SymPy declares no types
    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        return latex_name(symbol.name)
