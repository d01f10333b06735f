"""What a trajectory asks for: lines, each one continuous sweep or a row of dwells."""

from typing import TypeAlias

import attrs
import numpy as np

from scanner.checks import Array


@attrs.frozen(eq=False)
class Sweep:
    """A recording along straight legs: `times` (k,) in s from 0, `positions` (k, 3) in m."""

    times: Array
    positions: Array

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @property
    def velocities(self) -> Array:
        """On each leg, (k - 1, 3) in m/s."""
        times, positions = self.times[:, None], self.positions
        return np.asarray((positions[1:] - positions[:-1]) / (times[1:] - times[:-1]))

    def at(self, times: Array) -> Array:
        """Positions (..., 3) in m at `times` in s, held constant past the ends."""
        places = np.empty((*np.shape(times), 3))
        for axis in range(3):
            places[..., axis] = np.interp(times, self.times, self.positions[:, axis])
        return places

    def between(self, start: float, stop: float) -> "Sweep":
        """The part from `start` to `stop` in s, with its clock reset to 0."""
        # A corner within rounding of an end would leave a leg with a meaningless velocity.
        slack = 1e-12 * max(abs(stop), 1.0)
        first, last = np.searchsorted(self.times, [start + slack, stop - slack])
        near = slice(max(first - 1, 0), last + 1)
        times = np.concatenate([[start], self.times[first:last], [stop]])
        return Sweep(times - start, Sweep(self.times[near], self.positions[near]).at(times))


@attrs.frozen(eq=False)
class Dwells:
    """Recordings at rest: `dwell` seconds at each of `positions` (n, 3) in m, each averaged."""

    positions: Array
    dwell: float


Line: TypeAlias = Sweep | Dwells
