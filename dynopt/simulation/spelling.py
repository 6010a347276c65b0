"""A helpful answer to an option that is spelt as SciPy spells it."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from dynopt.core.errors import InputError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def refusing_max_step(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`max_step` is one letter from `max_steps`, which means something else, so we do not guess."""

    @wraps(function)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if "max_step" in options:
            raise InputError(
                f"{function.__name__} has no option max_step.",
                advice="Use max_dt for the longest step, or max_steps for the number of steps.",
            )
        return function(*args, **options)

    return checked
