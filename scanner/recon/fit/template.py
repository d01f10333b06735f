"""Weights that turn a few periods of signal into pairs (a, b) with a + 2 pi f tau b = 0.

Take any weight v(t) that is orthogonal to every moment the particles could have had along the
path, and its integral w(t). Debye's equation then gives -<w, u> + tau <v, u> = 0 for the voltage u,
whatever the particles are. At rest v is sin(n theta), and the pair is harmonic n.
"""

import attrs
import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from scanner.checks import Array

# Chebyshev terms along z: enough for cores of 50 nm in a 15 mT drive.
MAX_ORDER = 56
# Prior size of the untrusted fundamental and offset, relative to the moment.
UNTRUSTED_SIZE = 30.0


@attrs.frozen(eq=False)
class Template:
    """The weights for one kind of window.

    Attributes:
        weights: (2 * pairs, samples in the window), float32: the rows for a, then those for b.
        orders: The harmonic that each pair stands for, (pairs,). Under white noise of unit
            variance, a has variance 1 and b has variance order**2.
    """

    weights: Array
    orders: Array


def rest_template(samples: int, periods: int, top: int) -> Template:
    """Harmonics 2 to `top`, for a focus that is at rest or moves slowly, in any direction."""
    time = np.arange(periods * samples) / samples
    return _integrated(_taper(time, periods) * _sines(time, top), periods)


def moving_template(
    height: Array, drifts: Array, periods: int, top: int, order: int, *, leak: float, poolable: bool
) -> Template:
    """Weights for a focus that moves fast.

    Args:
        height: The focus along z at each sample of the window, in drive amplitudes.
        drifts: (k, samples in the window): the ways in which the moment at a fixed z may change.
        periods: Length of the window.
        top: The highest harmonic.
        order: Chebyshev terms for the moment along z.
        leak: How much of the moment may get through, as a share of its variance. Less leaves
            the pairs' noise more correlated.
        poolable: Whether pair i must stay close to harmonic i + 2, so that unlike windows can be
            added. If not, the pairs are mixed until their noise is independent.
    """
    time = np.arange(len(height)) * periods / len(height)
    place = np.cos(2 * np.pi * time) + height
    place = 2 * (place - place.min()) / np.ptp(place) - 1
    shapes = (chebyshev.chebvander(place, order - 1) / np.arange(1, order + 1)).T
    drifting = (drift * shapes for drift in drifts)
    moments = np.vstack([shapes, *drifting, _untrusted(time, periods)])
    # A moving period does not close on itself, so even a single one must fade out at its ends.
    taper = 1 - np.cos(2 * np.pi * time) if periods == 1 else _taper(time, periods)
    root = np.sqrt(taper)
    moments *= root * np.sqrt(periods / len(time))
    gram = moments @ moments.T + leak * np.eye(len(moments))
    sines = _sines(time, top) * root
    explained = np.linalg.solve(gram, moments @ sines.T).T @ moments
    slopes = root * (sines - explained)
    return _integrated(slopes, periods, decorrelate=periods == 1 or not poolable)


def _sines(time: Array, top: int) -> Array:
    return np.asarray(np.sin(2 * np.pi * np.outer(np.arange(2, top + 1), time)))


def _taper(time: Array, periods: int) -> Array:
    """A B-spline with knots a period apart.

    It keeps harmonics apart even if their amplitudes are polynomials in time of a degree below
    `periods`, and its shifts add up to one, so that pooling wastes nothing.
    """
    if periods == 1:
        return np.ones_like(time)
    distance = np.abs(time - periods / 2)
    if periods == 2:
        return np.asarray(1 - distance)
    return np.where(distance < 0.5, 0.75 - distance**2, 0.5 * (1.5 - distance) ** 2)


def _untrusted(time: Array, periods: int) -> Array:
    """What feedthrough and an offset in the voltage add to the moment, with their drifts."""
    powers = (2 * time / periods - 1) ** np.arange(periods + 1)[:, None]
    phase, drifts = 2 * np.pi * time, powers[:periods]
    return UNTRUSTED_SIZE * np.vstack([powers, drifts * np.cos(phase), drifts * np.sin(phase)])


def _integrated(slopes: Array, periods: int, decorrelate: bool = False) -> Template:
    """Complete the weights v, (pairs, samples in the window), with their integrals over phase."""
    spectrum = np.fft.rfft(slopes)
    spectrum[:, 0] = 0
    spectrum[:, 1:] *= -1j * periods / np.arange(1, spectrum.shape[1])
    integrals = np.fft.irfft(spectrum, slopes.shape[1])
    if decorrelate:
        squares, mixing = linalg.eigh(slopes @ slopes.T, integrals @ integrals.T)
        mixing *= np.sign(mixing[np.abs(mixing).argmax(axis=0), np.arange(len(mixing))])
        orders, mixing = np.sqrt(squares), mixing.T
    else:
        orders = np.arange(2.0, len(slopes) + 2)
        variance = ((integrals**2).sum(axis=1) + (slopes**2).sum(axis=1) / orders**2) / 2
        mixing = np.diag(variance**-0.5)
    return Template(np.vstack([-mixing @ integrals, mixing @ slopes]).astype(np.float32), orders)
