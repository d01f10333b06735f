"""The receive chain and its faults, as small parts. The twin simulates whichever are set."""

import attrs

from scanner.checks import count, number, part
from scanner.coil import Coil
from scanner.transfer import TransferFunction


@attrs.frozen(kw_only=True)
class Noise:
    """White Gaussian noise on each sample. Give one of the two.

    Attributes:
        snr: The scan's peak particle signal, fundamental still in, over the standard deviation.
        volts: The standard deviation in V, at the preamplifier's input.
    """

    snr: float | None = number("", "positive", default=None)
    volts: float | None = number("V", "zero or more", default=None)

    def __attrs_post_init__(self) -> None:
        if (self.snr is None) == (self.volts is None):
            raise ValueError(
                f"noise has snr={self.snr} and volts={self.volts}, but needs exactly one; "
                "write Noise(snr=10) or Noise(volts=1e-6)"
            )


@attrs.frozen(kw_only=True)
class Feedthrough:
    """The drive's direct pick-up: `volts` is its peak at the coil, `phase` its lead in rad."""

    volts: float = number("V", "zero or more")
    phase: float = number("rad", default=0.0)


@attrs.frozen(kw_only=True)
class Drift:
    """Slow change while the scanner runs: of the `delay` in s, and of the relative `amplitude`."""

    delay: float = number("s", default=0.0)
    amplitude: float = number("", default=0.0)


@attrs.frozen(kw_only=True)
class Adc:
    """A converter with 2**`bits` levels between -`full_scale` and +`full_scale` in V."""

    bits: int = count(default=16)
    full_scale: float = number("V", "positive", default=5.0)


@attrs.frozen(kw_only=True)
class CurrentProbe:
    """A probe on the drive current, recorded as a second channel; `sensitivity` is in V/A."""

    sensitivity: float = number("V/A", "positive", default=0.1)


@attrs.frozen(kw_only=True)
class Receiver:
    """From the receive coil to stored samples. A part that is None is left out.

    Attributes:
        coil: The receive coil.
        sample_rate: In Hz; a whole multiple of the drive frequency.
        gain: The preamplifier's; a negative one inverts.
        transfer: The chain's known response, gain apart. Reconstruction divides it out.
        feedthrough: What is left of the drive's direct pick-up.
        delay: Lag behind the drive in s, which reconstruction is not told and has to find.
            None means that the receiver is known to be exactly in step.
        drift: Slow change in delay and amplitude.
        clip: The preamplifier's largest output in V.
        adc: The converter.
        probe: The drive's current probe.
    """

    coil: Coil = part(Coil, default=Coil.uniform())
    sample_rate: float = number("Hz", "positive", default=2e6)
    gain: float = number("", "non-zero", default=1.0)
    transfer: TransferFunction | None = part(TransferFunction, default=None)
    feedthrough: Feedthrough | None = part(Feedthrough, default=None)
    delay: float | None = number("s", default=None)
    drift: Drift | None = part(Drift, default=None)
    clip: float | None = number("V", "positive", default=None)
    adc: Adc | None = part(Adc, default=None)
    probe: CurrentProbe | None = part(CurrentProbe, default=None)

    @property
    def channels(self) -> tuple[str, ...]:
        return ("receive", "probe") if self.probe else ("receive",)

    @property
    def full_scale(self) -> float | None:
        """The voltage at which the chain clips, if it does."""
        limits = [self.clip, self.adc.full_scale if self.adc else None]
        return min((limit for limit in limits if limit is not None), default=None)
