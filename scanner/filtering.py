"""Linear filters for signals that are nearly periodic with the drive."""

import cmath
import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from scanner.checks import Array
from scanner.parallel import kernel

MARGIN = 4  # periods of context that a filter needs on each side
_DESIGN_PERIODS = 64  # length of the impulse response before it is cut short
_ROW_PERIODS = 64  # length of each FFT, margins included
_STEADY_LAG = 3e-4  # samples; a lag that changes by less is taken as constant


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
        stream, overlap = periods.ravel(), len(self._taps) - 1
        length, spectrum = self._row, self._row_spectrum
        if 2 * len(stream) < length:
            length = fft.next_fast_len(len(stream), real=True)
            spectrum = self._spectrum(length)
        wanted, hop = len(stream) - overlap, length - overlap
        rows = -(-wanted // hop)
        if missing := rows * hop - wanted:
            stream = np.concatenate([stream, np.zeros(missing, np.float32)])
        # Overlapping rows, as `sliding_window_view` gives them after holding the GIL far longer.
        strides = hop * stream.itemsize, stream.itemsize
        spectra = fft.rfft(np.ndarray((rows, length), stream.dtype, stream, strides=strides))
        lags = np.zeros(len(periods)) if lags is None else lags
        _delay_rows(spectra, spectrum, lags, self._rate, length, hop / self._samples)
        filtered = fft.irfft(spectra, length, overwrite_x=True)[:, overlap:]
        return np.asarray(filtered.reshape(-1)[:wanted].reshape(-1, self._samples))


@kernel
def _delay_rows(
    spectra: Array, spectrum: Array, lags: Array, rate: float, length: int, hop: float
) -> None:
    """Multiply each row by `spectrum`, and delay it by the lag in s at its middle.

    `lags` has one value a period, `rate` is in samples a second, and a row gives `hop` periods.
    """
    factors, shift = spectrum.copy(), 0.0
    for row in range(len(spectra)):
        wanted = rate * lags[int((row * hop + min((row + 1) * hop, len(lags))) / 2)]
        if abs(wanted - shift) > _STEADY_LAG:
            shift, knee = wanted, int(0.45 * length)
            turn, step = 1.0 + 0j, cmath.exp(-2j * math.pi * shift / length)
            for k in range(len(spectrum)):
                factors[k] = spectrum[k] * turn
                # A phase that is back at zero by the Nyquist frequency has no jump there to ring.
                if k == knee:
                    step = cmath.exp(2j * math.pi * shift / length * knee / (length / 2 - knee))
                turn *= step
        for k in range(len(factors)):
            spectra[row, k] *= factors[k]
