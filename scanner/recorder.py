"""Takes samples from a back end as they come, into memory or straight into an MDF file."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any, TypeAlias

import attrs
import numpy as np

from scanner.checks import Array
from scanner.description import describe
from scanner.errors import ScannerError
from scanner.plan import Plan
from scanner.scan import Scan
from scanner.storage import FilePath

# Called with the periods done so far, and the periods in all.
Progress: TypeAlias = Callable[[int, int], None]


def blank_scan(plan: Plan, source: str) -> Scan:
    """The scan that `plan` will give, with a signal of zeros that takes no memory."""
    scanner, timeline = plan.scanner, plan.timeline
    receiver = scanner.receiver
    shape = (len(receiver.channels), scanner.samples_per_period)
    baselines = len(timeline.baseline_starts)
    return Scan(
        signal=np.broadcast_to(np.float32(0), (timeline.periods, *shape)),
        timeline=timeline,
        amplitude=scanner.drive.amplitude,
        gradient=scanner.selection.gradient,
        channels=receiver.channels,
        baselines=np.zeros((baselines, *shape), np.float32) if baselines else None,
        gain=receiver.gain,
        transfer=receiver.transfer,
        full_scale=receiver.full_scale,
        timing_known=receiver.delay is None and receiver.drift is None,
        source=source,
        provenance={
            "mpitwin": version("mpitwin"),
            "scanner": describe(attrs.evolve(scanner, backend=None)),
            "trajectory": describe(plan.trajectory),
        },
    )


class MemoryStore:
    """Holds a growing scan in memory. `scanner.mdf.stream.FileStore` is its twin on disk."""

    def __init__(self, blank: Scan) -> None:
        self._scan = attrs.evolve(blank, signal=np.empty(blank.signal.shape, np.float32))

    def write(self, start: int, block: Array) -> None:
        self._scan.signal[start : start + len(block)] = block

    def write_baseline(self, index: int, baseline: Array) -> None:
        assert self._scan.baselines is not None
        self._scan.baselines[index] = baseline

    def write_provenance(self, provenance: dict[str, Any]) -> None:
        self._scan = attrs.evolve(self._scan, provenance=provenance)

    def commit(self, periods: int, baselines: int) -> None:
        """Declare this much valid, so that it survives a crash. Memory survives none."""

    def close(self, periods: int, baselines: int) -> Scan:
        """The scan as far as it got; marked partial if that is not all of it."""
        scan = self._scan
        if (periods, baselines) == (scan.timeline.periods, len(scan.timeline.baseline_starts)):
            return scan
        return attrs.evolve(
            scan,
            signal=scan.signal[:periods],
            timeline=scan.timeline.truncated(periods, baselines),
            baselines=scan.baselines[:baselines]
            if baselines and scan.baselines is not None
            else None,
            partial=True,
        )


class Recorder:
    """What a back end hands its samples to, in the order of the plan's timeline.

    Attributes:
        first_line: The line to start at: 0, unless a scan is being resumed.
        provenance: How the scan is made; when resuming, as the first run left it.
    """

    def __init__(self, blank: Scan, store: Any, progress: Progress | None) -> None:
        self._store, self._progress, self._total = store, progress, blank.timeline.periods
        self.provenance = dict(blank.provenance)
        self.first_line = self._periods = self._baselines = 0

    def note(self, **facts: Any) -> None:
        """Add JSON data to the scan's provenance."""
        self.provenance.update(facts)
        self._store.write_provenance(self.provenance)

    def add_periods(self, block: Array) -> None:
        """Append the next periods, (n, channels, samples) in V."""
        self._store.write(self._periods, block)
        self._periods += len(block)
        if self._progress:
            self._progress(self._periods, self._total)

    def add_baseline(self, baseline: Array) -> None:
        """Append the next averaged baseline, (channels, samples) in V."""
        self._store.write_baseline(self._baselines, baseline)
        self._baselines += 1

    def commit(self) -> None:
        """Make all that was added safe from a hard kill."""
        self._store.commit(self._periods, self._baselines)

    def close(self) -> Scan:
        scan: Scan = self._store.close(self._periods, self._baselines)
        return scan


def record(
    plan: Plan, *, path: FilePath | None, overwrite: bool, resume: bool, progress: Progress | None
) -> Scan:
    """Run a checked plan on its scanner's back end. Whatever stops it, the samples are kept."""
    backend = plan.scanner.backend
    assert backend is not None
    blank = blank_scan(plan, backend.source)
    store: Any = MemoryStore(blank) if path is None else None
    if path is not None:
        from scanner.mdf.stream import FileStore

        store = FileStore.create(path, blank, overwrite=overwrite)
    recorder = Recorder(blank, store, progress)
    try:
        backend.record(plan, recorder)
    except BaseException as error:
        scan = recorder.close()
        if isinstance(error, ScannerError):
            error.scan = scan
        raise
    return recorder.close()
