"""A scan as overlapping windows of up to three periods, each read through its path's template."""

import functools
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from scanner.checks import Array
from scanner.parallel import Result, threaded_map
from scanner.recon.blocks import Tick
from scanner.recon.fit.template import MAX_ORDER, Template, moving_template, rest_template
from scanner.recon.preprocess import CleanSignal

LENGTH = 3
# Of the noise in one window with that in the next. The small rest, two apart, is folded in.
OVERLAP = 0.225 / 0.55
# Noise variance of a full window's harmonic, relative to that of a single period's.
TAPER_VARIANCE = 0.55
MAX_HARMONIC = 25
BLOCK_SAMPLES = 400_000

# Distances below are in drive amplitudes, and speeds in drive amplitudes a period.
# The taper alone copes with speeds up to SLOW (3 T/s in a drive of 15 mT at 10 kHz).
SLOW = 0.02
# Full windows whose speeds along z differ by less than SPEED_STEP share a template, whose drift
# terms take up the difference. Shorter ones cannot, and go by FINE_STEP.
SPEED_STEP, FINE_STEP = 0.01, 1e-5
# A path that leaves a parabola by more than this on any axis has a corner.
BEND = np.array([1.5e-4, 1.5e-4, 1.5e-5])
# Sideways distance over which the moment may change by its own size.
DRIFT_LENGTH = 0.3
# The same change a period on a smooth path. Pooling averages some away, and so needs less.
DRIFT_RATE, POOLED_DRIFT_RATE = 0.5, 0.15
# Degree of that change: as a rule, under fast sideways motion, and where such motion turns aside.
DRIFT_DEGREE, FAST_DRIFT_DEGREE, TURNING_DEGREE = 2, 6, 4
# See `moving_template`. Pooled pairs cannot be decorrelated, so they accept more.
LEAK, POOLED_LEAK, CORNER_LEAK = 1e-9, 1e-7, 1e-11


@attrs.frozen(eq=False)
class Pairs:
    """The pairs of some windows that share a template.

    Attributes:
        index: Which windows, (n,), rising.
        values: (2 * pairs, n), float32: a, then b. Their noise has the same level in every pair.
        orders: As in `Template`.
    """

    index: Array
    values: Array
    orders: Array


class Windows:
    """Every run of three periods in a scan; a stretch that is shorter makes one window.

    Attributes:
        first: Each window's first period, (n,), rising.
        length: Its periods, (n,).
        top: The highest harmonic that is used.
    """

    def __init__(self, clean: CleanSignal, *, poolable: bool) -> None:
        """With `poolable`, pairs of unlike windows can be added; rare corners are skipped."""
        self.clean, self._poolable = clean, poolable
        self._timeline = timeline = clean.scan.timeline
        self._samples = clean.scan.signal.shape[2]
        self._scale = np.asarray(clean.scan.gradient) / clean.scan.amplitude
        self.top, self._order = _band(clean)
        self._template = functools.cache(self._smooth_template)

        periods = timeline.stretch_periods[timeline.stretch_periods > 0]
        lengths = np.minimum(periods, LENGTH)
        counts = periods - lengths + 1
        self.length = np.repeat(lengths, counts).astype(np.int8)
        self.first = np.arange(counts.sum()) + np.repeat(
            np.cumsum(lengths - 1) - lengths + 1, counts
        )
        self._corner = self._find_corners()
        if poolable and 0 < self._corner.mean() <= 0.1:
            self._skip_short_corners()

    def __len__(self) -> int:
        return len(self.first)

    def map_blocks(
        self, function: Callable[[slice], Result], tick: Tick | None
    ) -> Iterator[Result]:
        """Yield `function` of each block of windows, in order, computed on every thread."""
        size = max(1, BLOCK_SAMPLES // self._samples)
        blocks = [slice(start, start + size) for start in range(0, len(self), size)]
        periods = np.diff(np.r_[0, self.first[size::size], self._timeline.periods])
        for result, count in zip(threaded_map(function, blocks), periods, strict=True):
            yield result
            if tick:
                tick(int(count))

    def middles(self) -> Array:
        """The time at the middle of each window, (n,) in s on the path's clock."""
        half = self.length * (self._timeline.period / 2)
        return np.asarray(self._timeline.starts[self.first] + half)

    def overlaps(self) -> Array:
        """Whether each window but the last shares two periods with the next, (n - 1,)."""
        return np.asarray((np.diff(self.first) == 1) & (self.length[:-1] == LENGTH))

    def of_periods(self) -> Array:
        """The window centred on each period, or at the end of a stretch the nearest, (periods,)."""
        timeline = self._timeline
        stretch_start = np.repeat(timeline.stretch_bounds[:-1], timeline.stretch_periods)
        wanted = np.maximum(np.arange(timeline.periods) - 1, stretch_start)
        return np.asarray(np.searchsorted(self.first, wanted, side="right") - 1)

    def read(self, block: slice) -> Iterator[Pairs]:
        """The pairs of a run of windows, one template at a time. Thread-safe."""
        index = np.arange(*block.indices(len(self)))
        first, length = self.first[block], self.length[block]
        signal = self.clean.read(int(first[0]), int(first[-1] + length[-1]))
        for members, template in self._sort(index):
            rows = first[members] - first[0]
            frames = signal[rows[:, None] + np.arange(length[members[0]])].reshape(len(rows), -1)
            # Broken samples give NaN, which marks their windows as having no estimate.
            with np.errstate(invalid="ignore", over="ignore"):
                values = template.weights @ frames.T
            yield Pairs(index[members], values, template.orders)

    def _sort(self, index: Array) -> Iterator[tuple[Array, Template]]:
        """Group windows by template. Yields positions in `index`."""
        length = self.length[index].astype(int)
        ends = self._path(index, np.array([0.0, 1.0]))
        speed = (ends[:, 1] - ends[:, 0]) / length[:, None]
        full = length == LENGTH
        sideways = np.hypot(speed[:, 0], speed[:, 1]) > np.where(full, SLOW, FINE_STEP)
        sideways &= (length > 1) & ~(full & self._poolable)
        steps = np.rint(speed[:, 2] / np.where(full, SPEED_STEP, FINE_STEP)).astype(int)
        steps[full & ~sideways & (np.abs(speed[:, 2]) < SLOW)] = 0
        corner = self._corner[index]
        kinds = np.where(corner, 0, 8 * steps + 4 * sideways + length)
        for kind in np.unique(kinds[~corner]):
            members = np.flatnonzero(kinds == kind)
            one = members[0]
            yield members, self._template(int(length[one]), int(steps[one]), bool(sideways[one]))
        for one in np.flatnonzero(corner):
            yield np.array([one]), self._corner_template(int(index[one]))

    def _smooth_template(self, length: int, steps: int, sideways: bool) -> Template:
        if steps == 0 and not sideways:
            return self._whitened(rest_template(self._samples, length, self.top))
        time = np.arange(length * self._samples) / self._samples
        height = time * steps * (SPEED_STEP if length == LENGTH else FINE_STEP)
        degree = self._drift_degree(length, sideways) if sideways or length == LENGTH else 0
        rate = POOLED_DRIFT_RATE if self._poolable else DRIFT_RATE
        drifts = (rate * (time - length / 2)) ** np.arange(1, degree + 1)[:, None]
        return self._moving_template(
            height, drifts, length, POOLED_LEAK if self._poolable else LEAK
        )

    def _corner_template(self, window: int) -> Template:
        length = int(self.length[window])
        shares = np.arange(length * self._samples) / (length * self._samples)
        path = self._path(np.array([window]), shares)[0]
        across = (path[:, :2] - path[:, :2].mean(axis=0)) / DRIFT_LENGTH
        directions = np.linalg.eigh(across.T @ across)[1]
        minor, major = (across @ directions).T
        travel = np.ptp(major) * DRIFT_LENGTH
        degree = self._drift_degree(length, travel > SLOW) if travel > FINE_STEP else 0
        drifts = major ** np.arange(1, degree + 1)[:, None]
        if degree and np.ptp(minor) > 1e-6:
            most = min(degree, TURNING_DEGREE)
            powers = [(i, j) for j in range(1, most + 1) for i in range(most + 1 - j)]
            drifts = np.vstack([drifts, *(major**i * minor**j for i, j in powers)])
        return self._moving_template(path[:, 2], drifts, length, CORNER_LEAK)

    def _drift_degree(self, length: int, fast: bool) -> int:
        # One period passes each z only twice, so any drift in it looks like a change of tau.
        if length == 1:
            return 0
        return FAST_DRIFT_DEGREE if fast and not self._poolable else DRIFT_DEGREE

    def _moving_template(self, height: Array, drifts: Array, length: int, leak: float) -> Template:
        return self._whitened(
            moving_template(
                height, drifts, length, self.top, self._order, leak=leak, poolable=self._poolable
            )
        )

    def _whitened(self, template: Template) -> Template:
        frequencies = np.minimum(template.orders, self.top) * self.clean.scan.frequency
        noise = np.tile(self.clean.noise_shape(frequencies), 2)[:, None]
        return Template((template.weights / noise).astype(np.float32), template.orders)

    def _path(self, index: Array, shares: Array) -> Array:
        """The focus at `shares` of the way through some windows, (n, k, 3) in drive amplitudes."""
        timeline = self._timeline
        durations = self.length[index, None] * timeline.period
        times = timeline.starts[self.first[index], None] + durations * shares
        return np.asarray(timeline.path.at(times) * self._scale)

    def _find_corners(self) -> Array:
        timeline, half = self._timeline, self.length * (0.499 * self._timeline.period)
        middles, knots = self.middles(), timeline.path.times
        bent = np.searchsorted(knots, middles - half) != np.searchsorted(knots, middles + half)
        shares = np.linspace(0, 1, 13)
        parabolas = np.linalg.qr(np.vander(shares, 3))[0]
        suspects = np.flatnonzero(bent)
        for index in np.array_split(suspects, 1 + len(suspects) // 20_000):
            rest = (np.eye(len(shares)) - parabolas @ parabolas.T) @ self._path(index, shares)
            bent[index] = (np.abs(rest) > BEND).any(axis=(1, 2))
        return np.asarray(bent)

    def _skip_short_corners(self) -> None:
        """A corner needs a template of its own, which is slow; its neighbours stand in for it."""
        plain = self.first[~self._corner]
        near = np.searchsorted(plain, self.first + 3) > np.searchsorted(plain, self.first - 2)
        keep = ~(self._corner & near & (self.length == LENGTH))
        self.first, self.length, self._corner = (
            self.first[keep],
            self.length[keep],
            self._corner[keep],
        )


def _band(clean: CleanSignal) -> tuple[int, int]:
    """The highest harmonic to use, and the most Chebyshev terms that the signal can resolve."""
    scan = clean.scan
    samples = scan.signal.shape[2]
    if samples < 7:
        raise ValueError(
            f"the scan has {samples} samples a period, but a fit needs 7 or more to see the third "
            "harmonic; sample faster or lower the drive frequency"
        )
    # Harmonics close to half the sample rate are overlaid by aliases.
    band = max(3, samples // 3)
    if clean.cutoff is not None:
        band = min(band, math.floor(clean.cutoff / scan.frequency - 0.5))
        if band < 3:
            raise ValueError(
                f"the signal is low-passed at {clean.cutoff:g} Hz, but a fit needs the third "
                f"harmonic; raise the cutoff to {3.5 * scan.frequency:g} Hz or more"
            )
    return min(band, MAX_HARMONIC), min(band + 1, MAX_ORDER)
