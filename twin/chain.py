"""From the coil's EMF to stored samples."""

import numpy as np

from scanner.checks import Array
from scanner.scanner import Scanner


class ReceiveChain:
    """A scanner's receiver. `peak` is the scan's peak EMF in V, which `Noise(snr=...)` needs."""

    margin = 0

    def __init__(self, scanner: Scanner, seed: int, peak: float) -> None:
        noise = scanner.noise
        self._sigma = 0.0 if noise is None else peak / noise.snr if noise.snr else noise.volts or 0
        self._scanner, self._seed = scanner, seed

    def continuous(self, emf: Array, start: float) -> Array:
        """`emf` (n + 2 margin, samples) from `start` in s, as (n, channels, samples)."""
        return self.averaged(emf, np.array([start]), 1)

    def averaged(self, emf: Array, starts: Array, averages: int) -> Array:
        """Periodic `emf` (n, samples) at `starts` (n,) in s, as (n, channels, samples)."""
        if self._sigma:
            key = round(starts[0] * self._scanner.receiver.sample_rate)
            noise = np.random.default_rng([self._seed, key]).standard_normal(emf.shape, np.float32)
            emf = emf + np.float32(self._sigma / np.sqrt(averages)) * noise
        return np.asarray(np.float32(self._scanner.receiver.gain) * emf)[:, None]
