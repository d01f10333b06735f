"""A scan as overlapping windows of up to three periods, each read through its path's template."""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from scanner.checks import Array
from scanner.parallel import Result, threaded_map
from scanner.recon.blocks import Tick
from scanner.recon.fit.motion import CORNER_SHARES, Templates
from scanner.recon.fit.template import FULL, Band, Template
from scanner.recon.preprocess import CleanSignal

BLOCK_SAMPLES = 400_000
# Corners in no more than this share of the windows are rare.
RARE = 0.1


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

    With `poolable`, the pairs of unlike windows can be added, and rare corners are skipped.

    Attributes:
        clean: The signal.
        band: The harmonics that are used.
        first: Each window's first period, (n,), rising.
        length: Its periods, (n,).
    """

    def __init__(self, clean: CleanSignal, *, poolable: bool) -> None:
        self.clean, self._timeline = clean, clean.scan.timeline
        self.band = Band.of(clean.scan.signal.shape[2], clean.scan.frequency, clean.cutoff)
        self._templates = Templates(band=self.band, poolable=poolable)
        periods = self._timeline.stretch_periods[self._timeline.stretch_periods > 0]
        lengths = np.minimum(periods, FULL)
        counts = periods - lengths + 1
        skipped = np.cumsum(lengths - 1) - (lengths - 1)
        self.first = np.arange(counts.sum()) + np.repeat(skipped, counts)
        self.length = np.repeat(lengths, counts).astype(np.int8)
        self._corner = self._find_corners()
        if poolable and 0 < self._corner.mean() <= RARE:
            self._skip_short_corners()

    def __len__(self) -> int:
        return len(self.first)

    def middles(self) -> Array:
        """The time at the middle of each window, (n,) in s on the path's clock."""
        half = self.length * (self._timeline.period / 2)
        return np.asarray(self._timeline.starts[self.first] + half)

    def overlaps(self) -> Array:
        """Whether each window but the last shares two periods with the next, (n - 1,)."""
        return np.asarray((np.diff(self.first) == 1) & (self.length[:-1] == FULL))

    def of_periods(self) -> Array:
        """The window centred on each period, or at the end of a stretch the nearest, (periods,)."""
        timeline = self._timeline
        stretch_start = np.repeat(timeline.stretch_bounds[:-1], timeline.stretch_periods)
        wanted = np.maximum(np.arange(timeline.periods) - 1, stretch_start)
        return np.asarray(np.searchsorted(self.first, wanted, side="right") - 1)

    def map_blocks(
        self, function: Callable[[slice], Result], tick: Tick | None
    ) -> Iterator[Result]:
        """Yield `function` of each block of windows, in order, computed on every thread."""
        size = max(1, BLOCK_SAMPLES // self.band.samples)
        blocks = [slice(start, start + size) for start in range(0, len(self), size)]
        periods = np.diff(np.r_[0, self.first[size::size], self._timeline.periods])
        for result, count in zip(threaded_map(function, blocks), periods, strict=True):
            yield result
            if tick:
                tick(int(count))

    def read(self, block: slice) -> Iterator[Pairs]:
        """The pairs of a run of windows, one template at a time. Thread-safe."""
        start, stop, _ = block.indices(len(self))
        offset = int(self.first[start])
        signal = self.clean.read(offset, int(self.first[stop - 1] + self.length[stop - 1]))
        for index, template in self._sort(np.arange(start, stop)):
            rows = self.first[index, None] - offset + np.arange(self.length[index[0]])
            frequencies = np.minimum(template.orders, self.band.top) * self.clean.scan.frequency
            noise = np.tile(self.clean.noise_shape(frequencies), 2)[:, None]
            # Broken samples give NaN, which marks their windows as having no estimate.
            with np.errstate(invalid="ignore", over="ignore"):
                values = template.weights @ signal[rows].reshape(len(rows), -1).T
                values /= np.maximum(noise, 1e-30).astype(np.float32)
            yield Pairs(index, values, template.orders)

    def _sort(self, index: Array) -> Iterator[tuple[Array, Template]]:
        """Group some windows by template."""
        smooth = index[~self._corner[index]]
        lengths, ends = self.length[smooth].astype(int), self._path(smooth, np.array([0.0, 1.0]))
        speeds = (ends[:, 1] - ends[:, 0]) / lengths[:, None]
        for members, template in self._templates.smooth(lengths, speeds):
            yield smooth[members], template
        for one in index[self._corner[index], None]:
            samples = int(self.length[one[0]]) * self.band.samples
            yield one, self._templates.corner(self._path(one, np.arange(samples) / samples)[0])

    def _path(self, index: Array, shares: Array) -> Array:
        """The focus at `shares` of the way through some windows, (n, k, 3) in drive amplitudes."""
        scan, timeline = self.clean.scan, self._timeline
        durations = self.length[index, None] * timeline.period
        times = timeline.starts[self.first[index], None] + durations * shares
        return np.asarray(timeline.path.at(times) * np.abs(scan.gradient) / scan.amplitude)

    def _find_corners(self) -> Array:
        middles, half = self.middles(), self.length * (0.499 * self._timeline.period)
        knots = self._timeline.path.times
        bent = np.searchsorted(knots, middles - half) != np.searchsorted(knots, middles + half)
        suspects = np.flatnonzero(bent)
        for index in np.array_split(suspects, 1 + len(suspects) // 20_000):
            bent[index] = self._templates.has_corner(self._path(index, CORNER_SHARES))
        return np.asarray(bent)

    def _skip_short_corners(self) -> None:
        """A corner needs a template of its own, which is slow; its neighbours stand in for it."""
        plain = self.first[~self._corner]
        near = np.searchsorted(plain, self.first + FULL) > np.searchsorted(plain, self.first - 2)
        keep = ~(self._corner & near & (self.length == FULL))
        self.first, self.length = self.first[keep], self.length[keep]
        self._corner = self._corner[keep]
