"""The simulated back end."""

import secrets
import warnings
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from phantoms.phantom import Phantom
from scanner.checks import Array, as_choice, as_count, part
from scanner.description import describe
from scanner.errors import ScanWarning, Violation
from scanner.parallel import BLOCK_SAMPLES, threaded_map
from scanner.plan import Plan
from scanner.recorder import Recorder
from scanner.route import Dwells, Sweep
from scanner.scanner import Scanner
from scanner.stage import Stage
from twin.chain import ReceiveChain
from twin.simulation import SUMMATIONS, Simulation


def _seed(value: int | None) -> int | None:
    return None if value is None else as_count("seed", value, least=0)


def _summation(value: str) -> str:
    return as_choice("summation", value, SUMMATIONS)


@attrs.frozen
class Twin:
    """Simulates a scan of `phantom`, with whatever faults the scanner describes.

    Attributes:
        phantom: The sample.
        seed: Fixes the noise. With None each scan draws its own, and records it.
        summation: "direct" sums over sources and "tabulated" convolves; "auto" takes the quicker.
    """

    source: ClassVar[str] = "twin"
    phantom: Phantom = part(Phantom)
    seed: int | None = attrs.field(default=None, converter=_seed)
    summation: str = attrs.field(default="auto", converter=_summation, kw_only=True)

    def realize(self, scanner: Scanner) -> Scanner:
        """The twin can be any scanner."""
        return scanner

    def violations(self, scanner: Scanner) -> list[Violation]:
        """It has no limits beyond the scanner's."""
        return []

    def record(self, plan: Plan, recorder: Recorder) -> None:
        """Simulate the plan block by block, on all threads."""
        scanner, blocks = plan.scanner, list(_blocks(plan))
        _warn_of_collision(plan, self.phantom)
        paths = [block.path for block in blocks if block.is_first and not block.is_baseline]
        simulation = Simulation(scanner, self.phantom, paths, self.summation)
        drawn = secrets.randbits(63) if self.seed is None else self.seed
        seed = recorder.provenance.get("seed", drawn)
        recorder.note(phantom=describe(self.phantom), seed=seed, summation=self.summation)

        def block_peak(block: _Block) -> float:
            return 0.0 if block.is_baseline else float(np.abs(block.emf(simulation, 0)).max())

        needs_peak = scanner.noise is not None and scanner.noise.snr is not None
        peak = max(threaded_map(block_peak, blocks)) if needs_peak else 0.0
        chain = ReceiveChain(scanner, seed, peak)

        def receive(block: _Block) -> Array:
            emf = block.emf(simulation, chain.margin)
            if block.averages:
                return chain.averaged(emf, block.starts, block.averages)
            return chain.continuous(emf, float(block.starts[0]))

        blocks = [block for block in blocks if block.line >= recorder.first_line]
        for block, samples in zip(blocks, threaded_map(receive, blocks), strict=True):
            if block.is_baseline:
                recorder.add_baseline(samples[0])
            else:
                recorder.add_periods(samples)


def _warn_of_collision(plan: Plan, phantom: Phantom) -> None:
    """A real scanner cannot know the sample's width, so this is no limit; but the twin can tell."""
    stage = plan.scanner.focus
    if not isinstance(stage, Stage) or not phantom.parts:
        return
    path = plan.timeline.path.positions[:, :2]
    reach = np.max([phantom.bounds[1, :2] - path.min(0), path.max(0) - phantom.bounds[0, :2]])
    if reach > stage.bore / 2:
        warnings.warn(
            f"the stage would carry the phantom {reach * 1e3:.3g} mm off the axis, into the wall "
            f"of the {stage.bore * 1e3:.3g} mm bore; narrow the phantom or the field of view "
            "before scanning it for real",
            ScanWarning,
            stacklevel=5,
        )


class _Block(NamedTuple):
    """Periods that are simulated together: part of a sweep, some dwells, or a baseline.

    `path` is the whole sweep, of which `periods` are wanted; or it joins up the places of rest.
    `averages` is 0 for a sweep, and `starts` are times in s on the plan's clock.
    """

    line: int
    path: Sweep
    starts: Array
    periods: range = range(0)
    averages: int = 0
    is_baseline: bool = False

    @property
    def is_first(self) -> bool:
        return self.periods.start == 0

    def emf(self, simulation: Simulation, margin: int) -> Array:
        if self.averages:
            return simulation.dwells(self.path.positions[1:-1])
        return simulation.sweep(self.path, self.periods.start - margin, self.periods.stop + margin)


def _blocks(plan: Plan) -> Iterator[_Block]:
    timeline = plan.timeline
    size = max(1, BLOCK_SAMPLES // plan.scanner.samples_per_period)

    def rests(line: int, starts: Array, averages: int, is_baseline: bool) -> Iterator[_Block]:
        for first in range(0, len(starts), size):
            some = starts[first : first + size]
            places = timeline.path.at(np.r_[some[0], some, some[-1]] + timeline.period / 2)
            path = Sweep(np.arange(len(places), dtype=float), places)
            yield _Block(line, path, some, averages=averages, is_baseline=is_baseline)

    def baseline(line: int, end: int) -> Iterator[_Block]:
        starts = timeline.baseline_starts[2 * line + end :][:1]
        return rests(line, starts, timeline.baseline_averages, True)

    for index, line in enumerate(plan.lines):
        yield from baseline(index, 0)
        first, last = np.searchsorted(timeline.stretch_lines, [index, index + 1])
        starts = timeline.stretch_starts[first:last]
        if isinstance(line, Dwells):
            yield from rests(index, starts, timeline.averages, False)
        else:
            path, periods = timeline.stretch_path(first), range(timeline.stretch_periods[first])
            for start in periods[::size]:
                time = starts + start * timeline.period
                yield _Block(index, path, time, periods[start : start + size])
        yield from baseline(index, 1)
