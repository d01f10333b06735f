import math

import attrs
import numpy as np
import pytest

from phantoms import Particle, Phantom
from scanner import ColorImage, LineByLine, Scanner
from studies.study.metrics import full_width, ideal_image, image_error, measure

SCANNER = Scanner.preset("ideal")
PLAN = SCANNER.plan(LineByLine((0.02, 0, 0.04), 4, 2))
X, Y, Z = np.linspace(-0.01, 0.01, 41), np.zeros(1), np.linspace(-0.02, 0.02, 81)
POINTS = np.stack(np.meshgrid(X, Y, Z, indexing="ij"), axis=-1)
PARTICLE = Particle(tau=3e-6)


def psf_image(position, iron=1e-9):
    """The closed form of a point's image, in V s/m."""
    u, _, v = np.moveaxis((POINTS - position) * [4.8, 2.4, 2.4] * PARTICLE.beta + 1e-3, -1, 0)
    q = np.hypot(u, v)
    shape = ((1 / q**2 - 1 / np.sinh(q) ** 2) * v**2 + (1 / np.tanh(q) - 1 / q) / q * u**2) / q**2
    return 1e-3 * iron * PARTICLE.moment_per_iron * PARTICLE.beta * 2.4 * shape


def image_of(tau, intensity=None):
    intensity = psf_image((0, 0, 0)) if intensity is None else intensity
    return ColorImage(intensity=intensity, tau=np.broadcast_to(tau, intensity.shape), x=X, y=Y, z=Z)


def test_the_ideal_image_is_the_psf_without_relaxation():
    phantom = Phantom.point((2e-3, 0, -5e-3), PARTICLE, 1e-9)
    ideal = ideal_image(SCANNER, phantom, POINTS.reshape(-1, 3))
    expected = psf_image((2e-3, 0, -5e-3)).ravel()
    assert np.abs(ideal - expected).max() < 2e-3 * expected.max()


def test_image_error_ignores_only_a_straight_line():
    phantom, ideal = Phantom.point((0, 0, 0), PARTICLE, 1e-9), psf_image((0, 0, 0))
    tilted = ideal + ideal.max() * (X[:, None, None] * 50 + Z * 20)
    assert image_error(image_of(0.0, tilted), phantom, SCANNER) < 1e-3
    rippled = ideal + 0.1 * ideal.max() * np.cos(2 * np.pi * Z / 5e-3)
    error = image_error(image_of(0.0, rippled), phantom, SCANNER)
    assert error == pytest.approx(0.1 / math.sqrt(2), rel=0.05)


def test_resolution_is_the_width_of_the_psf():
    (row,) = measure(image_of(3e-6), Phantom.point((0, 0, 0), PARTICLE, 1e-9), PLAN)
    assert (row["resolution_x"], row["resolution_z"]) == pytest.approx((4.18e-3, 3.68e-3), 0.01)
    assert math.isnan(row["resolution_y"])
    assert math.isnan(full_width(np.arange(3.0), np.array([0.1, 1, 0.9]), 1))


def test_tau_is_judged_over_the_region_alone():
    tau = np.full((41, 1, 81), 9e-6)
    tau[29:32, 0, 19:22] = [3.1e-6, 3.3e-6, np.nan]
    box = Phantom.box((5e-3, 0, -10e-3), (1e-3, 0, 1e-3), PARTICLE, 1e-9, name="box")
    (row,) = measure(image_of(tau), box, PLAN)
    names = ("tau_true", "tau_mean", "tau_bias", "tau_spread", "tau_rms")
    assert [1e6 * row[name] for name in names] == pytest.approx([3, 3.2, 0.2, 0.1, 0.05**0.5])
    assert (row["region"], row["coverage"]) == ("box", pytest.approx(2 / 3))


def test_a_mixture_is_one_region_and_a_map_is_compared_by_pixel():
    slow = attrs.evolve(PARTICLE, tau=7e-6)
    mixture = Phantom.sphere((0, 0, 0.01), 1e-3, PARTICLE, 3e-9, name="mix") + Phantom.sphere(
        (0, 0, 0.01), 1e-3, slow, 1e-9, name="mix"
    )
    ramp = 3e-6 + 1e-4 * Z[38:43].reshape(1, 1, 5)
    mapped = Phantom.from_array(np.full((1, 1, 5), 1e-9), 5e-4, PARTICLE, tau=ramp)
    first, second = measure(image_of(3e-6 + 1e-4 * Z), mixture + mapped, PLAN)
    assert (first["region"], 1e6 * first["tau_true"]) == ("mix", pytest.approx(4))
    assert (second["region"], second["tau_rms"]) == ("part 3", pytest.approx(0, abs=1e-15))


@pytest.mark.parametrize(
    ("position", "coverage"),
    [((1e-4, 0, 2e-4), 1), ((0, 3e-3, 0), 1), ((0, 9e-3, 0), 0), ((0, 0, 0.03), 0)],
)
def test_a_part_off_the_pixels_counts_only_if_it_is_near(position, coverage):
    (row,) = measure(image_of(3e-6), Phantom.point(position, PARTICLE, 1e-9), PLAN)
    assert (row["coverage"], 1e6 * row["tau_true"]) == (coverage, pytest.approx(3))
