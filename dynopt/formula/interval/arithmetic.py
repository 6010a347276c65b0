"""The former place of `dynopt.formula.interval_arithmetic`."""

from dynopt.formula.interval_arithmetic import *  # noqa: F403
