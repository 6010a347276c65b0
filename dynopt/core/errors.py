"""The errors that bad input raises. A run that goes wrong returns a status instead."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """An argument, formula or file that cannot be used. The message is the cause, and then any advice.

    Attributes:
        cause: what is wrong.
        advice: what to do about it, or "".
        missing: the argument that has to be given, if that is the cause.
        subject: the name that this argument has to cover, such as a variable without bounds.

    >>> import dynopt as dy
    >>> try:
    ...     dy.basins(dy.gradient_flow("x^2"))
    ... except dy.InputError as error:
    ...     print(error.missing)
    box
    """

    def __init__(
        self, cause: str, *, advice: str = "", missing: str | None = None, subject: str = ""
    ) -> None:
        super().__init__(f"{cause} {advice}" if advice else cause)
        self.cause = cause
        self.advice = advice
        self.missing = missing
        self.subject = subject


class FormulaError(InputError):
    """A formula that cannot be read.

    Attributes:
        position: the character at which it went wrong, counted from 1, where that is known.

    >>> import dynopt as dy
    >>> try:
    ...     dy.Problem("x +* 2")
    ... except dy.FormulaError as error:
    ...     print(error.position)
    4
    """

    def __init__(self, message: str, text: str | None = None, offset: int | None = None) -> None:
        self.position = None if offset is None else offset + 1
        if text is not None and offset is not None:
            first = max(0, offset - 30)
            excerpt = "".join(c if c.isprintable() else " " for c in text[first : offset + 30])
            message = f"{message} (at position {offset + 1})\n    {excerpt}\n    {' ' * (offset - first)}^"
        super().__init__(message)


class LimitError(InputError):
    """Input beyond one of the limits on size. It is refused before memory is spent.

    >>> import dynopt as dy
    >>> try:
    ...     dy.Problem("x^100000")
    ... except dy.LimitError as error:
    ...     print("over the limit" in error.cause)
    True
    """


@contextmanager
def within(place: str, kind: type[InputError] = InputError) -> Iterator[None]:
    """Let an error of this kind say where the bad input was."""
    try:
        yield
    except kind as error:
        error.args = (f"{place}: {error}",)
        error.cause = f"{place}: {error.cause}"
        raise


def suggestion(word: object, choices: Iterable[str]) -> str:
    """' Did you mean ...?' for the choice nearest to a mistyped word, or '' when none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(word)[:100].lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a message, cut short when there are many."""
    words = [str(name) for name in names]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words) or "none"
