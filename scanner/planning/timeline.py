"""Where the focus was, and when each period was recorded."""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from scanner.checks import Array
from scanner.parts.focus import Baseline, Focus
from scanner.planning.route import Dwells, Line, Sweep


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Timeline:
    """The path of a whole scan, and the stretches of it that are recorded.

    A stretch is a run of periods with no pause. A dwell is a stretch of one averaged period.

    Attributes:
        path: The focus from start to end, idle moves included.
        period: One drive period in s.
        stretch_starts: Start of each stretch on the path's clock, (s,) in s.
        stretch_periods: Stored periods in each stretch, (s,).
        stretch_lines: The line that each stretch belongs to, (s,), rising from 0.
        averages: Drive periods averaged into each stored one.
        baseline_starts: (b,) in s. A planned scan has two a line: before it, then after it.
        baseline_averages: Drive periods averaged into each baseline.
    """

    path: Sweep
    period: float
    stretch_starts: Array
    stretch_periods: Array
    stretch_lines: Array
    averages: int = 1
    baseline_starts: Array = attrs.field(factory=lambda: np.empty(0))
    baseline_averages: int = 1

    @functools.cached_property
    def stretch_bounds(self) -> Array:
        """Stretch i holds the periods from `bounds[i]` up to `bounds[i + 1]`, (s + 1,)."""
        return np.asarray(np.r_[0, np.cumsum(self.stretch_periods)])

    @functools.cached_property
    def line_bounds(self) -> Array:
        """Line i holds the periods from `bounds[i]` up to `bounds[i + 1]`, (lines + 1,)."""
        firsts = np.flatnonzero(np.diff(self.stretch_lines, prepend=-1))
        return np.asarray(np.r_[self.stretch_bounds[firsts], self.periods])

    @property
    def periods(self) -> int:
        return int(self.stretch_bounds[-1])

    @functools.cached_property
    def starts(self) -> Array:
        """Start of each period on the path's clock, (periods,) in s."""
        index = np.arange(self.periods) - np.repeat(self.stretch_bounds[:-1], self.stretch_periods)
        first = np.repeat(self.stretch_starts, self.stretch_periods)
        return np.asarray(first + index * self.period * self.averages)

    @functools.cached_property
    def focus(self) -> Array:
        """The focus at the start of each period, (periods, 3) in m."""
        return self.path.at(self.starts)

    @functools.cached_property
    def velocity(self) -> Array:
        """Mean velocity of the focus over each period, (periods, 3) in m/s."""
        step = self.path.at(self.starts + self.period) - self.focus
        # Rounding in the clock must not make a focus at rest look as if it moved.
        return np.where(np.abs(step) > 1e-10, step / self.period, 0.0)

    @property
    def is_piecewise(self) -> bool:
        """Whether every stored period is a dwell, and so exactly periodic."""
        return bool(np.all(self.stretch_periods == 1) and not self.velocity.any())

    def stretch_path(self, index: int) -> Sweep:
        """The path during one stretch, on a clock that starts with it."""
        start = self.stretch_starts[index]
        duration = self.stretch_periods[index] * self.averages * self.period
        return self.path.between(start, start + duration)

    def truncated(self, periods: int, baselines: int) -> "Timeline":
        """Only the first `periods` periods and `baselines` baselines."""
        kept = np.minimum(self.stretch_periods, periods - self.stretch_bounds[:-1])
        return attrs.evolve(
            self,
            stretch_starts=self.stretch_starts[kept > 0],
            stretch_periods=kept[kept > 0],
            stretch_lines=self.stretch_lines[kept > 0],
            baseline_starts=self.baseline_starts[:baselines],
        )


class _PathBuilder:
    """Strings recordings together with the idle moves between them."""

    def __init__(self, focus: Focus, gradient: Array) -> None:
        self._focus, self._gradient = focus, gradient
        self._times: list[Array] = []
        self._positions: list[Array] = []

    def add(self, sweep: Sweep) -> float:
        """Travel to the start of `sweep` and run it. Returns the time at which it starts."""
        start = 0.0
        if self._times:
            move = sweep.positions[:1] - self._positions[-1][-1]
            start = self._times[-1][-1] + self._focus.travel_time(move, self._gradient)[0]
        self._times.append(start + sweep.times)
        self._positions.append(sweep.positions)
        return float(start)

    def rest(self, positions: Array, duration: float) -> Array:
        """Wait for `duration` at each of `positions` (n, 3). Returns the times of arrival."""
        positions = self._focus.snap(positions)
        moves = self._focus.travel_time(np.diff(positions, axis=0), self._gradient)
        arrivals = np.r_[0, np.cumsum(moves + duration)]
        times = np.column_stack([arrivals, arrivals + duration]).ravel()
        return np.asarray(self.add(Sweep(times, np.repeat(positions, 2, axis=0))) + arrivals)

    def return_to_start(self) -> None:
        self.rest(self._positions[0][:1], 0.0)

    def path(self) -> Sweep:
        times, positions = np.concatenate(self._times), np.concatenate(self._positions)
        distinct = np.diff(times, prepend=-1.0) > 1e-13 * times
        return Sweep(times[distinct], positions[distinct])


def schedule(
    lines: Sequence[Line], focus: Focus, baseline: Baseline | None, gradient: Array, period: float
) -> Timeline:
    """Lay `lines` out in time as `focus` runs them. `gradient` is in T/m and `period` in s."""
    builder = _PathBuilder(focus, gradient)
    baseline_averages = max(1, round(baseline.duration / period)) if baseline else 1
    averages = max(1, round(lines[0].dwell / period)) if isinstance(lines[0], Dwells) else 1
    starts, periods, baseline_starts = [], [], []

    def take_baseline(line: Line, end: int) -> None:
        if baseline:
            position = baseline.positions(line)[[end]]
            baseline_starts.append(builder.rest(position, baseline_averages * period)[0])

    for line in lines:
        take_baseline(line, 0)
        if isinstance(line, Dwells):
            starts.append(builder.rest(line.positions, averages * period))
            periods.append(np.ones(len(line.positions), dtype=int))
        else:
            taken = focus.follow(line)
            starts.append(np.array([builder.add(taken)]))
            periods.append(np.array([math.floor(taken.duration / period + 1e-6)]))
        take_baseline(line, 1)
    # Every line pays for its way back, as the paper counts it; a single shot has none.
    if len(lines) > 1:
        builder.return_to_start()
    return Timeline(
        path=builder.path(),
        period=period,
        stretch_starts=np.concatenate(starts),
        stretch_periods=np.concatenate(periods),
        stretch_lines=np.repeat(np.arange(len(lines)), [len(item) for item in starts]),
        averages=averages,
        baseline_starts=np.array(baseline_starts),
        baseline_averages=baseline_averages,
    )
