"""From raw volts to the particles' own signal, in step with the drive."""

import attrs
import numpy as np

from scanner.checks import Array
from scanner.scan import Scan


@attrs.frozen(kw_only=True)
class Preprocessing:
    """Which steps to apply. By default, each is applied where the scan needs it."""


@attrs.frozen(kw_only=True, eq=False)
class CleanSignal:
    """A scan's receive channel, cleaned block by block as it is read.

    The fundamental is still in, and is not to be trusted: each method removes it in its own way.

    Attributes:
        scan: The raw scan.
        cutoff: In Hz. Above it the signal has been filtered away; None if it has not.
        notes: What preprocessing found that a user should know.
    """

    scan: Scan
    cutoff: float | None = None
    notes: tuple[str, ...] = ()

    def read(self, start: int, stop: int) -> Array:
        """Any run of periods, as float32 (stop - start, samples) in V at the coil. Thread-safe."""
        return np.asarray(self.scan.read(start, stop) / np.float32(self.scan.gain))

    def noise_shape(self, frequencies: Array) -> Array:
        """Relative standard deviation of the noise that `read` returns, at `frequencies` in Hz."""
        return np.ones_like(frequencies, dtype=float)


def preprocess(scan: Scan, steps: Preprocessing | None = None) -> CleanSignal:
    """Work out what `scan` needs. The cleaning itself happens as the result is read."""
    return CleanSignal(scan=scan)
