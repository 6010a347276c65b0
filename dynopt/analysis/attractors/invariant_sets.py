"""What a run that does not come to rest moves on, and whether that set attracts."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynopt.analysis.attractors.lyapunov import CLEAR
from dynopt.analysis.attractors.neighbourhoods import Neighbourhood
from dynopt.analysis.attractors.paths import Path, advanced, follow, states_at
from dynopt.analysis.attractors.results import Attractor, Kind
from dynopt.analysis.attractors.stretching import Stretching
from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.recurrence import angle_turns, forcing_period, wrapped
from dynopt.engines.settings import Settings
from dynopt.numerics.spectrum import growth
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import has_events, tangent_obstacle

LONG_RUN = 20_000  # steps of a run that is to show what it moves on

_FLAT = 1e-3  # of a state's scale: the least extent that a set is given in it
# These are shares of a set's extent.
_THINNEST = 3e-3  # the least radius of a neighbourhood. Sets that are closer everywhere count as one.
_THICKEST_TORUS = 0.1  # a cloud that is coarser than this cannot show that it attracts
_TWIN = 1e-7  # the first distance between twins: above the integration error, and far below the radius
_PARTED = 1e-2  # twins get this far apart only by exponential growth
_DIFFERENCE = 1e-5  # the offset for a derivative by differences

_LARGEST_SPECTRUM = 100  # states; the work for all the exponents grows as their third power
_SPECTRUM_WORK = 2e7  # steps times the square of the size
_CYCLE_SAMPLES = 2000
_MOST_CUTS = 400  # of one step of a cycle, so that a jump in it costs little
_WEAKEST = 1e-6  # a cycle that shrinks offsets by less in a period may be neutral
_RELIABLE = 1e-5  # a multiplier below this is lost in the error of the monodromy matrix
_CHAOTIC_GROWTH = 20  # the logarithm of the growth that chaos must show in a path. Shear gives at most 10.
_COPIES = 512  # runs from all over a set, which test whether it attracts
_COPY_STEPS = 2500  # between two tests of where they are
_ENDURANCE = 3e7  # steps times states, for all the copies on a chaotic set: ten million steps of three states
_NUDGE = 4  # radii by which copies are moved off a torus
_TORUS_HELD = 0.97  # the share of later states that the neighbourhood of a torus is to hold
_CHAOS_HELD, _CHAOS_ROOM = 0.95, 1.5  # the same for chaos, whose rare excursions need this factor more
_PARTING = 0.75  # where no exponent is known, this quantile of the twins' distances must have grown
_FAR = 5  # radii beyond which a copy has left a set, or is on a rare excursion
_EXCURSIONS = 3  # further looks at which it must still be that far


@dataclass(frozen=True, eq=False)
class InvariantSet:
    """An attractor that is no point, still without its fraction, and the neighbourhood that leads to it."""

    attractor: Attractor
    near: Neighbourhood


@dataclass(frozen=True, eq=False)
class Classifier:
    """Classifies long runs. `scale` is a length for each state, and angles are kept round `centre`."""

    system: Dynamics
    settings: Settings
    scale: Array
    centre: Array

    @cached_property
    def forcing(self) -> float | None:
        return forcing_period(self.system.core, self.system.params.vector)

    @cached_property
    def turns(self) -> Array:
        if has_events(self.system):  # which may tell one turn from another
            return np.zeros(self.system.size)
        return angle_turns(self.system.core, self.system.params.vector)

    def follow(self, state: Array, t: float, steps: int) -> Path:
        return follow(self.system, self.settings, state, t, steps=steps, turns=self.turns)

    def cycle(self, path: Path) -> InvariantSet | None:
        """The cycle on which a periodic path ends, if it attracts."""
        period = path.period or 0.0
        state = wrapped(path.states[-1], self.turns, self.centre)
        turn = follow(self.system, self.settings, state, path.t[-1], duration=period)
        exponents = self._floquet_exponents(turn) if self._has_spectrum else self._differenced(turn)
        if exponents is None:
            return None
        if self.system.continuous:
            times = turn.t[0] + np.linspace(0, period, _CYCLE_SAMPLES, endpoint=False)
            cloud_times = self._dense_times(turn)
        else:
            times = cloud_times = turn.t[:-1]
        near = self._neighbourhood(cloud_times, self._states_at(turn, cloud_times), turn.pace)
        near.radius = _THINNEST
        attractor = self._attractor("cycle", times, self._states_at(turn, times), exponents, period)
        return InvariantSet(attractor, near)

    def aperiodic(self, path: Path) -> tuple[InvariantSet | None, Path | None]:
        """The torus or chaotic attractor that a long path fills, or else any path that leads away from it."""
        exponents, errors = self._exponents(path)
        kind = self._kind(exponents, errors, path) if self._has_spectrum else "chaos"
        if kind is None:
            return None, None
        times = np.linspace(path.t[0], path.t[-1], len(path.t))
        states = self._states_at(path, times)
        # The second half lies as near to the first as any later run will, unless the set drifts.
        half = len(times) // 2
        first_half = self._neighbourhood(times[:half], states[:half], path.pace)
        gaps = first_half.distances(times[half:], states[half:])
        near = self._neighbourhood(times, states, path.pace)
        radius = max(float(np.quantile(gaps, _TORUS_HELD)), _THINNEST)
        chosen = np.linspace(0, len(times) - 1, _COPIES).astype(int)
        if kind == "torus":
            near.radius = radius
            if radius > _THICKEST_TORUS or not self._pulls_back(near, times[chosen], states[chosen]):
                return None, None
        else:
            holds, exit_path = self._holds_chaos(near, times[chosen], states[chosen], exponents[0])
            if not holds:
                return None, exit_path
        attractor = self._attractor(kind, times, states, exponents)
        return InvariantSet(dataclasses.replace(attractor, exponent_errors=errors), near), None

    @cached_property
    def _has_spectrum(self) -> bool:
        return self.system.size <= _LARGEST_SPECTRUM and not tangent_obstacle(self.system)

    @property
    def _neutral(self) -> int:
        """The exponents that are zero on any moving set: an autonomous flow has one along its path."""
        return int(self.system.continuous and not self.forcing)

    def _states_at(self, path: Path, times: Array) -> Array:
        return states_at(self.system, self.settings, path, times)

    def _neighbourhood(self, t: Array, states: Array, pace: float) -> Neighbourhood:
        return Neighbourhood(t, states, _FLAT * self.scale, self.turns, self.forcing or 0.0, pace)

    def _attractor(
        self, kind: Kind, t: Array, states: Array, exponents: Array, period: float | None = None
    ) -> Attractor:
        states = wrapped(states, self.turns, self.centre)
        return Attractor(
            system=self.system, kind=kind, t=t, states=states, exponents=exponents, period=period
        )

    def _extent(self, path: Path) -> Array:
        extent: Array = np.maximum(np.ptp(path.states, axis=0), _FLAT * self.scale)
        return extent

    def _dense_times(self, turn: Path) -> Array:
        """Times that cut each step into parts which are shorter than the radius of a neighbourhood."""
        widths = np.diff(turn.t)
        lengths = np.linalg.norm(np.diff(turn.states, axis=0) / self._extent(turn), axis=1)
        if self.forcing:
            lengths += widths / self.forcing
        cuts = np.append(0, np.cumsum(np.clip(np.ceil(2 * lengths / _THINNEST), 1, _MOST_CUTS)))
        return np.interp(np.arange(cuts[-1] + 1), cuts, turn.t)

    @np.errstate(all="ignore")
    def _floquet_exponents(self, turn: Path) -> Array | None:
        """The exponents of a cycle, or None unless it attracts."""
        stretching = Stretching(self.system, self.settings, turn)
        batches = list(stretching.pieces(turn))
        monodromy = np.eye(self.system.size)
        for matrix in np.concatenate([pieces.matrices for pieces in batches]):
            monodromy = matrix @ monodromy
        logs = self._contractions(monodromy)
        if logs is None:
            return None
        for _ in range(3):  # the strong contractions come from the frame, which soon lines up with them
            stretches = sum(stretching.carry(pieces).sum(axis=0) for pieces in batches)
        logs = np.where(logs > math.log(_RELIABLE), logs, np.sort(stretches)[::-1])
        return logs / float(turn.t[-1] - turn.t[0])

    def _differenced(self, turn: Path) -> Array | None:
        """The same from runs beside the cycle, which serves across events and jumps. A strong one is NaN."""
        extent, size = self._extent(turn), self.system.size
        starts = turn.states[0] + _DIFFERENCE * np.vstack([np.diag(extent), -np.diag(extent)])
        tight = dataclasses.replace(self.settings, rtol=min(self.settings.rtol, _DIFFERENCE**2))
        ends = advanced(self.system, tight, starts, turn.t[0], turn.t[-1])
        logs = self._contractions((ends[:size] - ends[size:]) / (2 * _DIFFERENCE * extent), _THINNEST)
        if logs is None:
            return None
        return np.where(logs > math.log(_THINNEST), logs, np.nan) / float(turn.t[-1] - turn.t[0])

    def _contractions(self, monodromy: Array, weakest: float = _WEAKEST) -> Array | None:
        """The logarithms of the multipliers' moduli, the largest first. None unless they show attraction."""
        if not np.isfinite(monodromy).all():
            return None
        multipliers = np.linalg.eigvals(monodromy)
        if self._neutral:
            # The multiplier along the cycle is exactly 1, so its error shows that of the others.
            along = np.argmin(np.abs(multipliers - 1))
            weakest = float(np.clip(10 * abs(multipliers[along] - 1), weakest, 0.1))
            multipliers = np.delete(multipliers, along)
        logs = np.sort(growth(multipliers, continuous=False))[::-1]
        return np.append(np.zeros(self._neutral), logs) if (logs < -weakest).all() else None

    def _exponents(self, path: Path) -> tuple[Array, Array]:
        if self._has_spectrum:
            path = path.last(int(_SPECTRUM_WORK / self.system.size**2))
            stretching = Stretching(self.system, self.settings, path)
            if stretching.extend(path):
                return stretching.estimate(path.t[len(path.t) // 20])[:2]
        return np.full(self.system.size, np.nan), np.full(self.system.size, np.nan)

    def _kind(self, exponents: Array, errors: Array, path: Path) -> Kind | None:
        span = path.t[-1] - path.t[0]
        if not abs(exponents.sum()) * span > _CHAOTIC_GROWTH and self.system.size > 1:
            return None  # volume is kept, so nothing attracts
        if exponents[0] > CLEAR * errors[0] and exponents[0] * span > _CHAOTIC_GROWTH:
            return "chaos"
        zeros = np.abs(exponents) <= CLEAR * errors + 1 / span
        needed = self._neutral + 1
        return "torus" if len(zeros) >= needed and zeros[:needed].all() else None

    def _nudged(self, states: Array, lengths: Array) -> Array:
        directions = np.random.default_rng(0).standard_normal(states.shape)
        moved: Array = states + lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return moved

    def _later(self, t: Array, states: Array, duration: float) -> tuple[Array, Array]:
        end = t + (duration if self.system.continuous else math.ceil(duration))
        return end, advanced(self.system, self.settings, states, t, end)

    def _pulls_back(self, near: Neighbourhood, t: Array, states: Array) -> bool:
        """Whether most runs from beside a torus come back to it. In a family of tori they stay beside it."""
        states = self._nudged(states, _NUDGE * near.radius * near.extent)
        beside = near.distances(t, states) > 2 * near.radius
        if not beside.any():
            return True  # the torus fills the space
        t, states = t[beside], states[beside]
        for _ in range(_EXCURSIONS + 1):
            t, states = self._later(t, states, _COPY_STEPS * near.pace)
            if np.median(near.distances(t, states)) <= near.radius:
                return True
            if not np.isfinite(states).all():
                break
        return False

    def _holds_chaos(
        self, near: Neighbourhood, t: Array, states: Array, exponent: float
    ) -> tuple[bool, Path | None]:
        """Whether many runs on a chaotic set all stay on it. If one leaves, the set is a transient.

        This also sets the radius of the neighbourhood. The path of a run that left, if known, is returned.
        """
        duration = _COPY_STEPS * near.pace
        endurance = _ENDURANCE / (len(t) * max(self.system.size, 3)) * near.pace
        if self.settings.engine != "compiled":
            endurance = duration
        t, states = self._later(t, self._nudged(states, _TWIN * near.extent), max(duration, endurance))
        if not np.isfinite(states).all():
            return False, None

        # A run that has fallen on a point or a cycle may lie inside the cloud, but its twin stays with it.
        twins = np.vstack([states, self._nudged(states, _TWIN * near.extent)])
        parting = -2 * math.log(_TWIN) / exponent if exponent > 0 else duration
        times, twins = self._later(np.tile(t, 2), twins, parting)
        if not np.isfinite(twins).all():
            return False, None
        t, states = times[: len(t)], twins[: len(t)]
        apart = np.abs((states - twins[len(t) :]) / near.extent).max(axis=1)
        if np.quantile(apart, _PARTING) < _PARTED and not exponent > 0:
            return False, None
        distances = near.distances(t, states)
        near.radius = max(_CHAOS_ROOM * float(np.quantile(distances, _CHAOS_HELD)), _THINNEST)
        closest = int(np.argmin(apart))
        if apart[closest] < _PARTED**2:
            path = self.follow(states[closest], t[closest], LONG_RUN)
            end = path.last(_COPY_STEPS)
            if path.reason != Reason.MAX_STEPS or np.median(near.distances(end.t, end.states)) > near.radius:
                return False, path
        for _ in range(_EXCURSIONS):
            far = distances > _FAR * near.radius
            if not far.any():
                return True, None
            t, states = self._later(t[far], states[far], duration)
            if not np.isfinite(states).all():
                return False, None
            distances = near.distances(t, states)
        return not (distances > _FAR * near.radius).any(), None
