"""`minimize` and the searches as they are exported: each also serves as SciPy's `method`, as it stands."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import dynopt.methods.piyavskii.search
import dynopt.methods.random_search
import dynopt.methods.simplex.nelder_mead
import dynopt.methods.simplex.noisy_search
import dynopt.methods.tunneling.search
import dynopt.solve.minimize
from dynopt.solve.scipy_method import scipy_method

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")

_ALWAYS_FROM_SCIPY = {"args", "jac", "hess", "hessp", "callback"}


def _also_for_scipy(function: Callable[Arguments, Made], method: str = "") -> Callable[Arguments, Made]:
    @wraps(function)
    def either(*args: Any, **options: Any) -> Any:
        from_scipy = options.keys() >= _ALWAYS_FROM_SCIPY
        return (scipy_method(method or function.__name__) if from_scipy else function)(*args, **options)

    either.__module__ = __name__  # where pickle looks for it
    return either


minimize = _also_for_scipy(dynopt.solve.minimize.minimize, "auto")
nelder_mead = _also_for_scipy(dynopt.methods.simplex.nelder_mead.nelder_mead)
noisy_search = _also_for_scipy(dynopt.methods.simplex.noisy_search.noisy_search)
piyavskii = _also_for_scipy(dynopt.methods.piyavskii.search.piyavskii)
random_search = _also_for_scipy(dynopt.methods.random_search.random_search)
tunneling = _also_for_scipy(dynopt.methods.tunneling.search.tunneling)
