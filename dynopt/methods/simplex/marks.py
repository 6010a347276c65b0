"""How a run of a simplex appears in a plot."""

import numpy as np

from dynopt.systems.results import Trajectory
from dynopt.systems.search.marks import Mark


def simplex_marks(run: Trajectory) -> list[Mark]:
    """The outline at each step, apart from those at which all vertices coincide."""
    path = run.path[np.ptp(run.path, axis=1).any(axis=1)]
    if not len(path):
        return []
    return [
        Mark("simplex", path, "rings", secondary=True),
        Mark("first vertices", path[0], "start", secondary=True),
    ]
