"""What `minimize` and `maximize` return."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dynopt.core.report import Exports


class Optimum(OptimizeResult, Exports):  # type: ignore[misc]
    """SciPy's OptimizeResult, which also plots, saves and gives a table. `minimize` describes its fields.

    >>> import dynopt as dy
    >>> dy.minimize("(a - 2)^2", bounds=[(0, 5)]).table()["a"].round(6).tolist()
    [2.0]
    """

    def table(self) -> dict[str, Any]:
        """One row, with each variable and each field that is a single value."""
        figures = {name: [value] for name, value in self.items() if np.isscalar(value)}
        point = np.ravel(self.x)
        names = self.get("variables") or [f"x{index + 1}" for index in range(len(point))]
        labels = (f"{name} (variable)" if name in figures else name for name in names)
        return dict(zip(labels, point[:, None], strict=True)) | figures
