"""Takes samples from a back end as they come, into memory or straight into an MDF file."""

import contextlib
import functools
import json
import logging
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from scanner.checks import Array
from scanner.description import describe
from scanner.errors import ScannerError
from scanner.interrupts import held_interrupts, orderly_exit
from scanner.plan import Plan
from scanner.scan import Scan
from scanner.storage import FilePath, check_writable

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


class Store(Protocol):
    """Where a growing scan is kept.

    Attributes:
        first_line: The line to record next when it was opened.
        periods, baselines: How many of each come before that line.
        provenance: How the scan is made.
    """

    first_line: int
    periods: int
    baselines: int
    provenance: dict[str, Any]

    def write(self, start: int, block: Array) -> None: ...
    def write_baseline(self, index: int, baseline: Array) -> None: ...
    def write_provenance(self, provenance: dict[str, Any]) -> None: ...
    def commit(self, periods: int, baselines: int) -> None: ...
    def close(self, periods: int, baselines: int) -> Scan: ...


class MemoryStore:
    """Holds a growing scan in memory. `scanner.mdf.stream.FileStore` is its twin on disk."""

    def __init__(self, blank: Scan) -> None:
        self._scan = attrs.evolve(blank, signal=np.empty(blank.signal.shape, np.float32))
        self.first_line = self.periods = self.baselines = 0
        self.provenance = dict(blank.provenance)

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

    A new store is opened only when first needed, so a back end that cannot even connect to its
    devices has replaced no file.

    Attributes:
        first_line: The line to start at: 0, unless a scan is being resumed.
        provenance: How the scan is made; when resuming, as the first run left it.
    """

    def __init__(
        self, blank: Scan, open_store: Callable[[], Store], progress: Progress | None, resume: bool
    ) -> None:
        self._open_store, self._progress = open_store, progress
        self._store = store = open_store() if resume else None
        self._total, self._line_ends = (
            blank.timeline.periods,
            {*blank.timeline.line_bounds.tolist()},
        )
        self.provenance = dict((store or blank).provenance)
        self._settled = self.provenance.copy() if resume else {}
        self.first_line = store.first_line if store else 0
        self._periods, self._baselines = (store.periods, store.baselines) if store else (0, 0)

    @property
    def is_empty(self) -> bool:
        return not (self._periods or self._baselines)

    def note(self, **facts: Any) -> None:
        """Add JSON data to the scan's provenance. A resumed scan must agree with its first run."""
        for name, fact in json.loads(json.dumps(facts)).items():
            if self._settled.get(name, fact) != fact:
                raise ValueError(
                    f"the scan was begun with another {name}, but can only be resumed with the "
                    "same; use the settings that started it, or start a new file"
                )
        self._write_provenance(facts)

    def note_run(self, **facts: Any) -> None:
        """Add JSON data that may differ each time the scan is resumed, to the list "runs"."""
        run = {"first_line": self.first_line, **facts}
        self._write_provenance({"runs": [*self.provenance.get("runs", ()), run]})

    def add_periods(self, block: Array) -> None:
        """Append the next periods, (n, channels, samples) in V."""
        with self._writing() as store:
            store.write(self._periods, block)
            self._periods += len(block)
            if self._periods in self._line_ends:
                store.commit(self._periods, self._baselines)
        if self._progress:
            self._progress(self._periods, self._total)

    def add_baseline(self, baseline: Array) -> None:
        """Append the next averaged baseline, (channels, samples) in V."""
        with self._writing() as store:
            store.write_baseline(self._baselines, baseline)
            self._baselines += 1
            store.commit(self._periods, self._baselines)

    def close(self) -> Scan | None:
        """The scan as far as it got, or None if it was never begun."""
        return self._store.close(self._periods, self._baselines) if self._store else None

    def _write_provenance(self, facts: dict[str, Any]) -> None:
        self.provenance = self.provenance | facts
        with held_interrupts(), self._writing() as store:
            store.write_provenance(self.provenance)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Store]:
        if self._store is None:
            with held_interrupts():
                self._store = self._open_store()
        try:
            yield self._store
        except OSError as error:
            raise ScannerError(
                f"the scan stopped because its file could not be written ({error}); "
                "free some space on that disk, or move the file to another"
            ) from error


def record(
    plan: Plan, *, path: FilePath | None, overwrite: bool, resume: bool, progress: Progress | None
) -> Scan:
    """Run a checked plan on its scanner's back end. Whatever stops it, the samples are kept."""
    backend = plan.scanner.backend
    assert backend is not None
    if resume and (path is None or overwrite):
        raise ValueError(
            f"resume is True with path={path!r} and overwrite={overwrite}, but it needs a file "
            "to add to; give the partial scan's path, and leave overwrite out"
        )
    blank = blank_scan(plan, backend.source)
    # A simulation can be run again. What devices gave cannot, so it always goes to disk.
    spool = _spool_path() if path is None and backend.source != "twin" else None
    file = spool if path is None else Path(path)
    recorder = Recorder(blank, _opener(blank, file, overwrite, resume), progress, resume)
    try:
        with orderly_exit():
            backend.record(plan, recorder)
    except BaseException as error:
        with held_interrupts():
            _rescue(error, recorder, file, resume)
        raise
    with held_interrupts():
        scan = recorder.close()
    if scan is None:
        raise ScannerError("the back end recorded nothing; it must hand the recorder its samples")
    if spool:
        scan = attrs.evolve(scan, signal=np.array(scan.signal))
        _discard(spool)
    return scan


def _spool_path() -> Path:
    name = f"mpitwin-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}.mdf"
    return Path(tempfile.gettempdir(), name)


def _discard(file: Path) -> None:
    with contextlib.suppress(OSError):  # Windows keeps a file that is still mapped
        file.unlink()


def _opener(blank: Scan, file: Path | None, overwrite: bool, resume: bool) -> Callable[[], Store]:
    if file is None:
        return functools.partial(MemoryStore, blank)
    from scanner.mdf.stream import FileStore

    if resume:
        return functools.partial(FileStore.resume, file, blank)
    check_writable(file, overwrite=overwrite)
    return functools.partial(FileStore.create, file, blank, overwrite=overwrite)


def _rescue(error: BaseException, recorder: Recorder, file: Path | None, resume: bool) -> None:
    """Close the scan that `error` stopped, and say on the error where its samples are."""
    try:
        scan = recorder.close()
    except (OSError, ValueError) as failure:
        error.add_note(f"{file} could not be closed ({failure}); it holds the finished lines.")
        return
    if scan is None or (recorder.is_empty and not resume):
        if scan is not None and file is not None:
            _discard(file)
        return
    vars(error)["scan"] = scan
    if file is None:
        return
    kept = f"The {len(scan.signal):,} periods recorded are in {file}."
    if scan.partial:
        kept += " To go on from the next line, run the same scan on that file with resume."
    if isinstance(error, Exception):
        error.add_note(kept)
    else:  # an exit shows no notes
        logging.getLogger(__name__).warning(kept)
