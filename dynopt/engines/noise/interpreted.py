"""The NumPy engine of noisy runs, and what the driver asks of any engine."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.noise import streams
from dynopt.engines.noise.step import Step
from dynopt.engines.noise.streams import Words

_FEW_RUNS = 16  # for no more than these, plain Python is quicker than NumPy's calls


class Interpreted:
    """Takes one kind of step, with these parameters.

    Attributes:
        lanes: the number of runs in a block must be a multiple of this.
        longest_block: the most steps between two looks at the clock.
        coasts: whether it can `coast`.
    """

    lanes = 1
    longest_block = 1 << 11
    coasts = False

    def __init__(self, step: Step, params: Array, *, alone: bool) -> None:
        self.step = step
        self.params = params

    def memory(self, entries: int) -> Array:
        return np.empty(entries)

    def fill(self, draws: Array, keys: Words, first: int) -> None:
        """Fill `draws` `(steps, rows, runs)` with uniform and normal numbers, from the step `first` on."""
        streams.fill(draws, self.step.kinds, keys, first)

    def scan(self, draws: Array, path: Array) -> None:
        """Fill `path` `(steps + 1, outputs, runs)` from its first row and the draws."""
        kernel, carried, params = self.step.function.kernel, self.step.carried, self.params.tolist()
        if path.shape[2] > _FEW_RUNS:
            for step, drawn in enumerate(draws):
                path[step + 1] = kernel.batch(np.concatenate([path[step, :carried], drawn]), self.params)
            return
        for run in range(path.shape[2]):
            rows = [path[0, :, run].tolist()]
            for drawn in draws[:, :, run].tolist():
                rows.append(kernel.point(rows[-1][:carried] + drawn, params))
            path[:, :, run] = rows

    def coast(self, carried: Array, keys: Words, first: int, steps: int) -> tuple[Array, Array]:
        """Take the same steps, and keep no path. Return what is carried, and each run's largest state.

        That is not finite for a run that left the domain, or in which an event fired.
        """
        raise NotImplementedError
