"""From the coil's EMF to stored samples."""

import math

import numpy as np

from scanner.checks import Array
from scanner.filtering import MARGIN, PeriodFilter, piece_periods
from scanner.scanner import Scanner


class ReceiveChain:
    """A scanner's receiver. It holds no state, so threads can share it.

    Feedthrough and thermal noise join the EMF at the coil. Then come resonance, transfer function,
    delay and drift; the preamplifier's noise, gain and clipping; and the converter. Times are on
    the plan's clock and key the noise.

    Args:
        scanner: Its receiver, noise and drive are used.
        seed: Fixes the noise.
        peak: The scan's peak EMF in V, which `Noise(snr=...)` needs.

    Attributes:
        margin: Periods of context that `continuous` needs on each side.
    """

    def __init__(self, scanner: Scanner, seed: int, peak: float) -> None:
        receiver, noise, drive = scanner.receiver, scanner.noise, scanner.drive
        samples = scanner.samples_per_period
        self._receiver, self._seed, self._period = receiver, seed, 1 / drive.frequency
        self._filter = None
        if receiver.delay or receiver.drift or receiver.resonance or receiver.transfer:
            self._filter = PeriodFilter(receiver.response, samples, drive.frequency)
        self.margin = MARGIN if self._filter else 0

        self._thermal = self._white = 0.0
        if noise:
            self._thermal, self._white = noise.thermal(receiver.sample_rate), noise.volts or 0.0
        if noise and noise.snr:
            # The third harmonic stands for the band in which the particles answer.
            scale = abs(receiver.transfer(3 * drive.frequency)) if receiver.transfer else 1
            self._white = float(scale * peak / noise.snr)

        self._feedthrough = self._probe = None
        if receiver.feedthrough:
            self._feedthrough = receiver.feedthrough.waveform(samples).astype(np.float32)
        if receiver.probe:
            current = drive.current * np.cos(2 * math.pi * np.arange(samples) / samples)
            self._probe = self._convert(receiver.probe.sensitivity * current, rounded=True)

    def continuous(self, emf: Array, start: float) -> Array:
        """`emf` (n + 2 margin, samples) in V, as float32 (n, channels, samples).

        The first of the n periods begins at `start` in s.
        """
        random, context = self._random(start), 2 * self.margin
        periods, samples = len(emf) - context, emf.shape[1]
        stored, size = self._blank(periods, samples), piece_periods(samples)
        for first in range(0, periods, size):
            last = min(first + size, periods)
            volts = self._at_coil(emf[first : last + context], random, 1)
            lags, gains = self._drift(start + self._period * (np.arange(first, last) + 0.5))
            if self._filter:
                volts = self._filter.continuous(volts, lags)
            stored[first:last, 0] = self._amplify(volts, gains, random, 1)
        return stored

    def averaged(self, emf: Array, starts: Array, averages: int) -> Array:
        """The mean of `averages` periods from each of `starts` (n,) in s: (n, channels, samples).

        `emf` (n, samples) in V repeats during each.
        """
        random = self._random(float(starts[0]))
        volts = self._at_coil(emf, random, averages)
        lags, gains = self._drift(starts + self._period * averages / 2)
        if self._filter:
            volts = self._filter.periodic(volts, lags)
        stored = self._blank(*emf.shape)
        stored[:, 0] = self._amplify(volts, gains, random, averages)
        return stored

    def _blank(self, periods: int, samples: int) -> Array:
        """Room for the samples, with the probe's channel filled in."""
        stored = np.empty((periods, len(self._receiver.channels), samples), np.float32)
        if self._probe is not None:
            stored[:, 1] = self._probe
        return stored

    def _random(self, start: float) -> np.random.Generator:
        key = round(start * self._receiver.sample_rate) % 2**64
        return np.random.Generator(np.random.SFC64([self._seed, key]))

    def _drift(self, times: Array) -> tuple[Array | None, Array | None]:
        return self._receiver.drift.at(times) if self._receiver.drift else (None, None)

    def _at_coil(self, emf: Array, random: np.random.Generator, averages: int) -> Array:
        volts = np.asarray(emf, np.float32)
        if self._feedthrough is not None:
            volts = volts + self._feedthrough
        return _with_noise(volts, self._thermal / math.sqrt(averages), random)

    def _amplify(
        self, volts: Array, drift: Array | None, random: np.random.Generator, averages: int
    ) -> Array:
        receiver, white = self._receiver, self._white
        # Noise dithers the converter, so a mean has no steps, only the noise of rounding.
        dithered = averages > 1 and white > 0
        if receiver.adc and dithered:
            white = math.hypot(white, receiver.adc.step / receiver.gain / math.sqrt(12))
        if drift is not None:
            volts = volts * drift.astype(np.float32)[:, None]
        volts = _with_noise(volts, white / math.sqrt(averages), random)
        volts = volts * np.float32(-receiver.gain if receiver.inverted else receiver.gain)
        if receiver.clip:
            volts.clip(-receiver.clip, receiver.clip, out=volts)
        return self._convert(volts, rounded=not dithered)

    def _convert(self, volts: Array, *, rounded: bool) -> Array:
        """Pass `volts` through the converter, in place."""
        if adc := self._receiver.adc:
            volts.clip(-adc.full_scale, adc.full_scale - adc.step, out=volts)
            if rounded:
                volts *= 1 / adc.step
                np.rint(volts, out=volts)
                volts *= adc.step
        return volts


def _with_noise(volts: Array, sigma: float, random: np.random.Generator) -> Array:
    if not sigma:
        return volts
    noisy = random.standard_normal(volts.shape, np.float32)
    noisy *= np.float32(sigma)
    noisy += volts
    return noisy
