"""Linear filters for signals that are nearly periodic with the drive."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from scanner.checks import Array

MARGIN = 4  # periods of context that a filter needs on each side
_DESIGN_PERIODS = 64  # length of the impulse response before it is cut short
_ROW_PERIODS = 64  # length of each FFT, margins included
_STEADY_LAG = 1e-3  # samples; a lag that changes by less is taken as constant


def piece_periods(samples: int) -> int:
    """Periods to filter at once: whole FFTs, yet few enough to stay in the cache."""
    return (_ROW_PERIODS - 2 * MARGIN) * max(1, 4000 // samples)


class PeriodFilter:
    """A finite filter that has a given response exactly at the harmonics, and closely between.

    Args:
        response: Maps frequencies in Hz to complex gains.
        samples: In one drive period.
        frequency: The drive's, in Hz.
    """

    def __init__(self, response: Callable[[Array], Array], samples: int, frequency: float) -> None:
        self._samples, self._rate = samples, samples * frequency
        length, reach = _DESIGN_PERIODS * samples, MARGIN * samples
        whole = fft.irfft(response(fft.rfftfreq(length, 1 / self._rate)), length)
        lags = np.arange(-reach, reach + 1)
        taps = whole[lags] * np.sin(math.pi / 2 * np.minimum(MARGIN - abs(lags) / samples, 1)) ** 2
        # What was cut off returns under a window whose shifts by a period add up to one.
        period = whole.reshape(-1, samples).sum(axis=0)
        lost = period - np.bincount(lags % samples, taps)
        taps += lost[lags % samples] * np.cos(math.pi / 2 * lags / reach) ** 2 / MARGIN
        self._taps, self._harmonics = taps, fft.rfft(period)
        self._row = fft.next_fast_len(_ROW_PERIODS * samples, real=True)
        self._row_spectrum = self._spectrum(self._row)

    def _spectrum(self, length: int) -> Array:
        return np.asarray(fft.rfft(self._taps, length), np.complex64)

    def periodic(self, periods: Array, lags: Array | None = None) -> Array:
        """Filter each row of `periods` (n, samples) as if it repeated, and delay it by `lags` s."""
        spectra = fft.rfft(periods) * self._harmonics
        if lags is not None:
            frequencies = fft.rfftfreq(self._samples, 1 / self._rate)
            spectra *= np.exp(-2j * math.pi * np.outer(lags, frequencies))
        return np.asarray(fft.irfft(spectra, self._samples), np.float32)

    def continuous(self, periods: Array, lags: Array | None = None) -> Array:
        """Filter float32 `periods` (n + 2 MARGIN, samples) as one signal, into (n, samples).

        `lags` (n,) in s delay it further. They must be small, and change little in 50 periods.
        """
        stream, overlap = periods.reshape(-1), len(self._taps) - 1
        length, spectrum = self._row, self._row_spectrum
        if 2 * len(stream) < length:
            length = fft.next_fast_len(len(stream), real=True)
            spectrum = self._spectrum(length)
        wanted, hop = len(stream) - overlap, length - overlap
        rows = -(-wanted // hop)
        stream = np.concatenate([stream, np.zeros(rows * hop - wanted, np.float32)])
        spectra = fft.rfft(sliding_window_view(stream, length)[::hop])
        if lags is None:
            spectra *= spectrum
        elif np.ptp(lags) * self._rate < _STEADY_LAG:
            spectra *= spectrum * self._delays(length, lags.mean(keepdims=True))
        else:
            edges = np.minimum(np.arange(rows + 1) * hop, wanted)
            middles = (edges[:-1] + edges[1:]) // (2 * self._samples)
            spectra *= spectrum * self._delays(length, lags[middles])
        filtered = fft.irfft(spectra, length, overwrite_x=True)[:, overlap:]
        return np.asarray(filtered.reshape(-1)[:wanted].reshape(-1, self._samples))

    def _delays(self, length: int, lags: Array) -> Array:
        cycles = np.arange(length // 2 + 1, dtype=np.float32) / np.float32(length)
        # A phase that ends at zero has no jump at the Nyquist frequency, so it does not ring.
        ramp = np.minimum(cycles, 9 * (0.5 - cycles))
        angles = np.outer((-2 * math.pi * self._rate * lags).astype(np.float32), ramp)
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]
