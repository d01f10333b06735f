"""One measured figure beside its target, and the stopwatch."""

import math
import time
from collections.abc import Callable

import attrs


@attrs.frozen
class Measurement:
    """A `value` in `unit`, which should be at `least` or at `most` something, if either is set."""

    work: str
    value: float
    unit: str
    least: float | None = None
    most: float | None = None

    @property
    def target(self) -> str:
        if self.least is not None:
            return f">= {self.least:g}"
        return "" if self.most is None else f"<= {self.most:g}"

    @property
    def met(self) -> bool | None:
        """Whether it meets its target; None if it has none, or could not be measured here."""
        if not self.target or math.isnan(self.value):
            return None
        return (self.least or -math.inf) <= self.value <= (self.most or math.inf)


def best_time(work: Callable[[], object], repeats: int) -> float:
    """The shortest wall time in s of `repeats` runs, which is the one least disturbed."""

    def once() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return min(once() for _ in range(repeats))
