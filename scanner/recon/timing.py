"""The receiver's delay and polarity, from the mirror symmetry of one source.

A delay turns harmonic k by an angle that grows as k, and relaxation by `atan(k 2 pi f tau)`. Only
the bend in that curve parts the two, so the source must be strong and have a single tau.
"""

import math
from typing import NamedTuple

import numpy as np

from scanner.checks import Array, Vector
from scanner.recon.survey import Survey

_MAX_RELAXATION = 3.0  # 2 pi f tau
_NEGLIGIBLE_RELAXATION = 0.03
_GROUPS_PER_TREND = 4  # groups needed for each smooth term that is fitted away
_LEAST_CONTRAST = 0.75  # share of the power that symmetry must explain; for noise it is a half


class Timing(NamedTuple):
    """The `delay`, its standard `error`, and the `tau` in s of the source at `position` in m."""

    delay: float
    error: float
    tau: float
    position: Vector


def find_timing(
    found: Survey, frequency: float, reach: float, marker: Vector | None
) -> Timing | None:
    """Fit delay and tau on the `marker`, or on the strongest source. None if no source shows.

    `reach` is the drive's swing in m. The delay is sought within a quarter period of zero.
    """
    usable = ~found.clipped
    if marker is not None:
        usable &= np.linalg.norm(found.focus - marker, axis=1) <= reach
    if not usable.any() or found.volts.shape[1] < 4:
        return None
    center = np.asarray(marker) if marker else _strongest(found, usable, reach)
    offsets = (found.focus - center) / reach
    near = ~found.clipped & (np.linalg.norm(offsets, axis=1) <= 1)
    volts, flux = (_detrended(v[near, 1:], offsets[near]) for v in (found.volts, found.flux))
    symmetry = _Symmetry(volts, flux, found.orders[1:])
    if not symmetry.power.any():
        return None
    weights = np.ones(len(symmetry.orders))
    for _ in range(3):
        angle, relaxation, error = symmetry.minimize(weights)
        # Each harmonic counts by how well it fits, which follows noise and neighbours alike.
        misfit = symmetry.misfit(np.array(angle), np.array(relaxation))
        weights = 1 / (misfit + np.median(misfit) * (0.1 + 3 / len(volts)) + symmetry.rounding)
    loudest = np.argmax(symmetry.power * weights)
    if misfit[loudest] > (1 - _LEAST_CONTRAST) * symmetry.power[loudest]:
        return None
    omega, (x, y, z) = 2 * math.pi * frequency, center.tolist()
    return Timing(angle / omega, error / omega, relaxation / omega, (x, y, z))


def _strongest(found: Survey, usable: Array, reach: float) -> Array:
    """The middle of the source with the most power in its harmonics."""
    harmonics = found.volts[:, 1:]
    if _travels(found, reach):
        # What is the same everywhere is feedthrough that no baseline took away.
        harmonics = harmonics - np.median(harmonics.real, 0) - 1j * np.median(harmonics.imag, 0)
    power = np.where(usable, np.sum(np.abs(harmonics) ** 2, axis=1), 0)
    peak = found.focus[np.argmax(power)]
    near = np.linalg.norm(found.focus - peak, axis=1) <= 1.5 * reach
    weights = (power * near / (power.max() or 1)) ** 2
    middle = weights @ found.focus / weights.sum() if weights.any() else peak
    # Between two lines or dwells there may be nothing to fit.
    distances = np.where(usable, np.linalg.norm(found.focus - middle, axis=1), np.inf)
    return np.asarray(found.focus[np.argmin(distances)])


def _travels(found: Survey, reach: float) -> bool:
    return bool(np.ptp(found.focus[:, 2]) > 2 * reach)


def _detrended(harmonics: Array, offsets: Array) -> Array:
    """Remove what is smooth along z: other sources' tails, and errors in the baseline.

    Any real mixture of groups keeps the symmetry, so this costs signal but adds no bias.
    """
    z = offsets[:, 2]
    terms = min(3, len(np.unique(z.round(2))) // _GROUPS_PER_TREND) if np.ptp(z) > 1 else 0
    trends = np.linalg.qr(np.vander(z, terms))[0]
    return np.asarray(harmonics - trends @ (trends.T @ harmonics))


class _Symmetry:
    """The misfit of mirror symmetry, as a function of `2 pi f delay` and `2 pi f tau`."""

    def __init__(self, volts: Array, flux: Array, orders: Array) -> None:
        self.orders, self._count = orders, volts.size
        rate = 1j * orders * volts
        pairs = ((flux, flux), (2 * flux, rate), (rate, rate))
        self._squares = [np.sum(a * b, axis=0) for a, b in pairs]
        self._powers = [np.sum(a * b.conj(), axis=0).real for a, b in pairs]
        self.power = self._powers[0]
        self.rounding = 1e-14 * self.power.max()

    def _moments(self, relaxations: Array) -> tuple[Array, Array]:
        """Sums of z^2 and |z|^2 over the deconvolved groups, scaled to keep the noise level."""
        x = relaxations[..., None]
        scale = 2 * (1 + (x * self.orders) ** 2)
        squares, powers = (
            (a + x * (b + x * c)) / scale for a, b, c in (self._squares, self._powers)
        )
        return squares, powers

    def misfit(self, angles: Array, relaxations: Array) -> Array:
        """For each harmonic, the summed square of the part that symmetry forbids."""
        squares, powers = self._moments(relaxations)
        turned = squares * np.exp(2j * angles[..., None] * self.orders)
        return np.asarray(np.maximum(powers + turned.real, 0))

    def _profile(self, relaxations: Array, weights: Array) -> tuple[Array, Array]:
        """The best angle at each of `relaxations`, and its cost."""
        squares = self._moments(relaxations)[0] * weights
        grid = np.linspace(-math.pi / 2, math.pi / 2, 721)
        angles = grid[np.argmin((squares @ np.exp(2j * np.outer(self.orders, grid))).real, axis=1)]
        for _ in range(4):
            turned = squares * np.exp(2j * np.outer(angles, self.orders))
            slope, bend = turned.imag @ self.orders, -2 * turned.real @ self.orders**2
            angles = angles + slope / np.where(bend > 0, bend, np.inf)
        return angles, self.misfit(angles, relaxations) @ weights

    def minimize(self, weights: Array) -> tuple[float, float, float]:
        """The angle, the relaxation and the angle's standard error, by zooming in on the valley."""
        relaxations = _MAX_RELAXATION * np.linspace(0, 1, 201) ** 2
        rigid_angle, rigid_cost = (v[0] for v in self._profile(np.zeros(1), weights))
        for _ in range(4):
            tried = relaxations
            angles, costs = self._profile(tried, weights)
            best = int(np.argmin(costs))
            variance = (costs[best] + self.rounding * weights.sum()) / max(self._count - 2, 1)
            inside = np.flatnonzero(costs <= costs[best] + 9 * variance)
            ends = tried[[max(inside[0] - 1, 0), min(inside[-1] + 1, len(tried) - 1)]]
            relaxations = np.linspace(*ends, 61)
        error = float(np.ptp(angles[inside]) / 6)
        # So short a tau is a delay to third order; the simpler reading is the likelier one.
        if tried[best] < _NEGLIGIBLE_RELAXATION and rigid_cost < 2 * costs[best] + 9 * variance:
            return float(rigid_angle), 0.0, max(error, float(tried[best]))
        return float(angles[best]), float(tried[best]), error


def is_inverted(found: Survey, frequency: float, reach: float, delay: float) -> bool:
    """Whether the sources show as troughs. False unless the scan makes that plain."""
    if len(found.times) < 3 or found.volts.shape[1] < 3 or not _travels(found, reach):
        return False
    orders = found.orders
    turned = found.volts * np.exp(2j * math.pi * frequency * delay * orders)
    # The signal as the FFP crosses the focus, less the fundamental: the image less its local mean.
    image = turned[:, 2::2].imag @ (-1.0) ** (orders[2::2] // 2)
    image -= np.median(image)
    z, deepest = found.focus[:, 2], np.argmin(image)
    # Troughs flank a source, so one near an end may belong to a source that lies outside.
    inside = z.min() + reach < z[deepest] < z.max() - reach
    noise = np.median(np.abs(np.diff(image)))
    return bool(inside and -image[deepest] > 1.3 * image.max() + 2 * noise)
