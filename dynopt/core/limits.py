"""The limits on input. They lie well above real use, and are checked before memory is spent."""

from dynopt.core.errors import LimitError

TEXT_LENGTH = 2_000_000
NESTING = 100
OPERATIONS = 3_000_000
EXPONENT = 10_000
VARIABLES = 1_000_000
POINTS = 1_024
RUNS = 25_000_000
ARRAY_ENTRIES = 500_000_000
DERIVATIVE_ENTRIES = 20_000_000
SYMBOLIC_STATES = 32
SYMBOLIC_TERMS = 500_000


def enforce(what: str, amount: float, limit: int) -> None:
    """Refuse an `amount` of `what` that is over its limit."""
    if amount > limit:
        shown = f"{amount:,.0f}" if amount < 1e18 else "more than 1e18"
        raise LimitError(f"{what}: {shown} is over the limit of {limit:,}.")
