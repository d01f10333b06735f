"""The feedthrough under a scan, and the drift that it reveals.

Feedthrough and particle signal pass through one receiver, so the phase of the feedthrough's
fundamental is a clock for both. It is read from the baselines. A line's own quiet periods take
over where they disagree with those, or where the line has no baseline on one side.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy import fft

from scanner.checks import Array
from scanner.recon.survey import Survey
from scanner.scan import Scan

# A distant sample's fundamental is a few times its harmonics. A change beyond this is drift.
_CLEAR_CHANGE = 10.0
_SEGMENT = 1.0  # s of a line that give one reading of the clock
_LEAST_GROUPS = 4


@attrs.frozen(kw_only=True, eq=False)
class Background:
    """Baselines and drift, both relative to the receiver as it was at the scan's first period.

    Attributes:
        frequency: The drive's, in Hz.
        baselines: Raw volts with their drift taken out, (b, samples).
        baseline_times: Rising, (b,) in s.
        averages: Periods averaged into each, over those averaged into a period of the signal.
        times: When the clock was read, rising, (m,) in s.
        lags: The receiver's extra lag then, (m,) in s.
        gains: The factor on its gain then, (m,).
    """

    frequency: float
    baselines: Array
    baseline_times: Array
    averages: float
    times: Array
    lags: Array
    gains: Array

    @property
    def drifts(self) -> bool:
        return bool(self.lags.any())

    def drift(self, times: Array) -> tuple[Array, Array]:
        """Lags in s and gains at `times` in s."""
        return np.interp(times, self.times, self.lags), np.interp(times, self.times, self.gains)

    def blend(self, rows: Array, times: Array) -> Array:
        """Interpolate `rows` (b, k), one for each baseline, to `times` (n,) in s."""
        place = np.interp(times, self.baseline_times, np.arange(len(rows)))
        near = np.arange(math.floor(place.min()), math.ceil(place.max()) + 1)
        if len(near) > 16:
            halves = np.array_split(times, 2)
            return np.concatenate([self.blend(rows, half) for half in halves])
        weights = np.maximum(1 - np.abs(place[:, None] - near), 0)
        return np.asarray(weights.astype(rows.dtype) @ rows[near])

    def harmonics(self, orders: Array, correction: Callable[[Array], Array]) -> Array:
        """The baselines as a survey would see them, (b, orders)."""
        return _harmonics(self.baselines, orders, self.frequency, correction)

    def removed_from(self, found: Survey, correction: Callable[[Array], Array]) -> Survey:
        """The survey with neither drift nor baseline."""
        if not len(found.times):
            return found
        lags, gains = self.drift(found.times)
        undo = np.exp(2j * math.pi * self.frequency * np.outer(lags, found.orders)) / gains[:, None]
        baseline = self.blend(self.harmonics(found.orders, correction), found.times)
        return attrs.evolve(
            found,
            volts=found.volts * undo - baseline,
            flux=found.flux * undo - baseline,
            shared=1 / (self.averages * np.sum(found.weights**2)),
        )


def usable_baselines(scan: Scan) -> tuple[Array, Array]:
    """The baselines that hold a record, (b, samples) in V, and their middles in s, in order."""
    timeline = scan.timeline
    if scan.baselines is None:
        return np.empty((0, scan.signal.shape[2])), np.empty(0)
    rows = np.asarray(scan.baselines[:, 0], dtype=float)
    times = timeline.baseline_starts + timeline.baseline_averages * timeline.period / 2
    if len(times) < len(rows):
        times = np.linspace(0, timeline.path.duration, len(rows))
    kept = np.flatnonzero(np.isfinite(rows).all(axis=1))
    # A record of zeros among real ones was never taken.
    if rows[kept].any():
        kept = kept[rows[kept].any(axis=1)]
    kept = kept[np.argsort(times[kept], kind="stable")]
    return rows[kept], times[kept]


def line_spans(scan: Scan) -> Array:
    """When each line begins and ends, (lines, 2) in s."""
    timeline = scan.timeline
    starts, bounds = timeline.starts, timeline.line_bounds
    ends = starts[bounds[1:] - 1] + timeline.averages * timeline.period
    return np.column_stack([starts[bounds[:-1]], ends])


def bracketed(scan: Scan, baseline_times: Array) -> Array:
    """Whether each line has a baseline in the pause before it and in that after it, (lines,)."""
    edges = np.r_[-np.inf, line_spans(scan).ravel(), np.inf]
    in_pause = np.diff(np.searchsorted(baseline_times, edges))[::2] > 0
    return np.asarray(in_pause[:-1] & in_pause[1:])


def find_background(
    scan: Scan, found: Survey, correction: Callable[[Array], Array], *, align: bool
) -> Background | None:
    """What the baselines of `scan` say, or None if it has none. Without `align`, nothing drifts."""
    rows, times = usable_baselines(scan)
    if not len(rows):
        return None
    harmonics = _harmonics(rows, found.orders, scan.frequency, correction)
    # The drift at each time is one complex number: the fundamental over the first baseline's.
    clock = _baseline_clock(harmonics) if align else np.ones(len(rows), complex)
    steady = _undrift(harmonics, clock)
    knots = [(times, clock)]
    if align and harmonics[:, 0].all():
        closed, spans = bracketed(scan, times), line_spans(scan)
        for groups in np.split(
            np.arange(len(found.lines)), np.flatnonzero(np.diff(found.lines)) + 1
        ):
            if len(groups) >= _LEAST_GROUPS:
                line = found.lines[groups[0]]
                line_found = found.volts[groups], found.times[groups]
                knots += _line_clock(*line_found, steady, (times, clock), spans[line], closed[line])
    knot_times, readings = map(np.concatenate, zip(*knots, strict=True))
    order = np.argsort(knot_times, kind="stable")
    knot_times, readings = knot_times[order], readings[order]
    phases, gains = np.unwrap(np.angle(readings)), np.abs(readings)
    phase, gain = (np.interp(scan.timeline.starts[0], knot_times, v) for v in (phases, gains))
    spectra, relative = fft.rfft(rows), clock / (gain * np.exp(1j * phase))
    spectra[:, 1:] = _undrift(spectra[:, 1:], relative)
    return Background(
        frequency=scan.frequency,
        baselines=fft.irfft(spectra, rows.shape[1]),
        baseline_times=times,
        averages=scan.timeline.baseline_averages / scan.timeline.averages,
        times=knot_times,
        lags=(phase - phases) / (2 * math.pi * scan.frequency),
        gains=gains / gain,
    )


def _harmonics(
    rows: Array, orders: Array, frequency: float, correction: Callable[[Array], Array]
) -> Array:
    return np.asarray(
        fft.rfft(rows)[:, orders] * 2 / rows.shape[1] * correction(orders * frequency)
    )


def _undrift(harmonics: Array, clock: Array) -> Array:
    """Take the gain and the lag of `clock` (n,) out of `harmonics` (n, k), which start at 1."""
    turns = np.outer(np.angle(clock), np.arange(1, harmonics.shape[1] + 1))
    return np.asarray(harmonics * np.exp(-1j * turns) / np.abs(clock)[:, None])


def _size(harmonics: Array) -> float:
    """Root mean square over the rows, of all but the fundamental."""
    return float(np.linalg.norm(harmonics[:, 1:]) / math.sqrt(len(harmonics)))


def _is_drift(clock: Array, change: Array, left: float) -> bool:
    """Whether a `change` of the fundamental is drift, given the harmonics `left` unexplained."""
    steady_gain = np.all(np.abs(np.abs(clock) - 1) < 0.5)
    return bool(steady_gain and np.abs(change).max() > _CLEAR_CHANGE * left)


def _baseline_clock(harmonics: Array) -> Array:
    still, fundamentals = np.ones(len(harmonics), complex), harmonics[:, 0]
    if not fundamentals.all():
        return still
    clock = fundamentals / fundamentals[0]
    steady = _undrift(harmonics, clock)
    left = _size(steady - steady.mean(axis=0))
    return clock if _is_drift(clock, fundamentals - fundamentals[0], left) else still


def _line_clock(
    volts: Array,
    times: Array,
    steady: Array,
    baseline_clock: tuple[Array, Array],
    span: Array,
    closed: bool,
) -> list[tuple[Array, Array]]:
    """Times and readings from a line's quiet periods; none unless they beat the baselines'."""
    baseline_times, clock = baseline_clock
    baseline = steady[np.argmin(np.abs(baseline_times - span.mean()))]
    own = volts[:, 0] / baseline[0]
    if not own.all():
        return []
    loudness = np.linalg.norm((_undrift(volts, own) - baseline)[:, 1:], axis=1)
    count = max(1, min(round(np.ptp(span) / _SEGMENT), len(times) // _LEAST_GROUPS))
    parts = [
        part[np.argsort(loudness[part])[: max(1, len(part) // 8)]]
        for part in np.array_split(np.arange(len(times)), count)
    ]
    quiet = np.array([volts[part].mean(axis=0) for part in parts])
    when = np.array([times[part].mean() for part in parts])
    before, after = np.interp(when, baseline_times, clock), quiet[:, 0] / baseline[0]
    left_before, left = (_size(_undrift(quiet, c) - baseline) for c in (before, after))
    # A wide, even sample also shifts the fundamental, but aligning to it spoils the harmonics.
    better = left < left_before * (0.5 if closed else 1.05)
    if not (better and _is_drift(after, (after - before) * baseline[0], left)):
        return []
    return [(np.r_[span[0], when, span[1]], np.r_[after[0], after, after[-1]])]
