"""The former places of `accuracy.accurate` and `evaluate.precise.limit_at`."""

from dynopt.formula.evaluate.precise import limit_at
from dynopt.formula.rewrite.accuracy import accurate as with_sinc

__all__ = ["limit_at", "with_sinc"]
