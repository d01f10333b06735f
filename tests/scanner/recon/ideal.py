"""The ideal image in closed form, and scans to compare with it. Shares no code with the product."""

import functools
import itertools

import attrs
import numpy as np

from phantoms import Particle, Phantom
from scanner import Scanner, Waypoints
from tests.reference import GRADIENT, SATURATION, reference_scan, reference_signal, through
from twin import Twin

IRON = 1e-9
FOV = (0.05, 0, 0.06)
SQUARES = tuple(itertools.product((-0.012, 0, 0.012), (0,), (-0.012, 0.012)))


def ideal_image(image, points, iron=IRON, diameter=25e-9):
    """Sum of collinear Langevin PSFs in V s/m on the axes of `image`, for a 1 mT/A coil."""
    beta = SATURATION * np.pi * diameter**3 / (6 * 1.380649e-23 * 300)
    total = np.zeros(image.intensity.shape)
    for point in points:
        u, v, w = np.ix_(
            *(
                beta * g * (axis - at)
                for g, axis, at in zip(GRADIENT, (image.x, image.y, image.z), point, strict=True)
            )
        )
        q = np.maximum(np.sqrt(u**2 + v**2 + w**2), 1e-3)
        along = (w / q) ** 2
        total += along * (q**-2 - np.sinh(q) ** -2) + (1 - along) * (1 / np.tanh(q) - 1 / q) / q
    return total * beta * GRADIENT[2] * 1e-3 * SATURATION * iron / 3741


def ideal_squares(image):
    offsets = 1e-3 * np.sqrt(0.6) * np.array([-1, 0, 1])
    shares = np.array([5, 8, 5]) / 18
    return sum(
        ideal_image(image, np.add(SQUARES, (dx, 0, dz)), IRON * a * b)
        for (dx, a), (dz, b) in itertools.product(zip(offsets, shares, strict=True), repeat=2)
    )


def shape_error(image, truth):
    """RMS error in % of the true peak, less the best straight line along z in each column."""
    error = (image.intensity - truth).reshape(-1, len(image.z)).T
    lines = np.vander(image.z, 2)
    error = error - lines @ np.linalg.lstsq(lines, error)[0]
    return 100 * np.sqrt(np.mean(error**2)) / truth.max()


def twin_scan(phantom, trajectory, seed=0, **parts):
    return Scanner.preset("ideal", backend=Twin(phantom, seed=seed), **parts).acquire(trajectory)


def point(position=(0, 0, 0), tau=3e-6, iron=IRON):
    return Phantom.point(position, Particle(tau=tau), iron)


@functools.cache
def squares_scan(trajectory, tau):
    parts = [Phantom.box(at, (2e-3, 0, 2e-3), Particle(tau=tau), IRON) for at in SQUARES]
    return twin_scan(sum(parts, Phantom()), trajectory)


def with_noise(scan, snr, seed=0):
    noise = np.random.default_rng(seed).standard_normal(scan.signal.shape, np.float32)
    return attrs.evolve(scan, signal=scan.signal + noise * (np.abs(scan.signal).max() / snr))


def ramp_scan(slew, periods, *, tau=3e-6, source=(0, 0, 0), scanner=None):
    """A line along z at `slew` T/s, centred on the origin, from the float64 reference."""
    scanner = scanner or Scanner.preset("ideal")
    frequency = scanner.drive.frequency
    times = np.array([0, periods / frequency])
    ends = np.outer([-0.5, 0.5], [0, 0, slew / GRADIENT[2] * times[1]])
    signal = reference_signal(
        source,
        IRON,
        tau=tau,
        focus=through(times, ends),
        periods=periods,
        frequency=frequency,
        amplitude=scanner.drive.amplitude,
        samples=scanner.samples_per_period,
        oversampling=10,
    )
    return reference_scan(Waypoints(times, ends), signal, scanner)


def at(image, values, position):
    """The value of the pixel nearest to `position`."""
    axes = (image.x, image.y, image.z)
    return values[tuple(np.abs(axis - p).argmin() for axis, p in zip(axes, position, strict=True))]


def brightest(image):
    index = np.unravel_index(image.intensity.argmax(), image.intensity.shape)
    return np.array([axis[i] for axis, i in zip((image.x, image.y, image.z), index, strict=True)])
