import itertools
import math

import numpy as np
import pytest

from phantoms import PERIMAG, VIVOTRAX, derenzo, resolution_bars, six_squares, three_vials, vessel
from scanner import Piecewise, Scanner
from twin import Twin


def by_name(phantom):
    named = {}
    for part in phantom.parts:
        named.setdefault(part.name, []).append(part)
    return named


def test_six_squares_span_the_papers_relaxation_times():
    parts = six_squares().parts
    assert [part.particle.tau for part in parts] == pytest.approx(np.linspace(2e-6, 4e-6, 6))
    assert {part.shape.size for part in parts} == {(2e-3, 0, 2e-3)}
    assert len({part.iron_mass for part in parts}) == 1


def test_three_vials_have_the_papers_iron_and_spacing():
    named = by_name(three_vials())
    iron = {name: sum(part.iron_mass for part in parts) * 1e9 for name, parts in named.items()}
    # Microlitres times mg/mL is micrograms.
    expected = {"Perimag": 20 * 17 / 10.5, "Vivotrax": 20 * 5.5, "marker": 10 * 17}
    assert iron == pytest.approx(expected | {"mixture": (340 / 10.5 + 110) / 2})
    z = [named[name][0].shape.center[2] for name in ("marker", "Perimag", "mixture", "Vivotrax")]
    assert np.diff(z) == pytest.approx([0.046, 0.023, 0.023])
    assert np.abs(three_vials().bounds).max() < 0.127 / 2
    assert {part.particle for part in named["mixture"]} == {PERIMAG, VIVOTRAX}


def test_diluted_perimag_is_about_as_bright_as_vivotrax():
    scanner = Scanner.preset("ideal", backend=Twin(three_vials()))
    scan = scanner.acquire(Piecewise((0, 0, 0.092), (1, 1, 2), 1e-4, center=(0, 0, 0.023)))
    third = np.abs(np.fft.rfft(scan.signal[:, 0]))[:, 3]
    assert 0.7 < third[0] / third[1] < 1.4


def test_the_catheter_lies_in_the_vessel_and_has_its_own_tau():
    named = by_name(vessel())
    assert named["catheter"][0].particle.tau != named["vessel"][0].particle.tau
    centers = np.array([part.shape.center for part in named["catheter"]])
    inside = [part.shape.contains(centers, np.zeros(3)) for part in named["vessel"]]
    assert np.any(inside, axis=0).all()
    assert np.ptp(vessel().bounds, axis=0).min() > 0.02


def test_bars_and_gaps_are_equally_wide():
    for width, parts in zip(
        (2e-3, 5e-3), by_name(resolution_bars((2e-3, 5e-3))).values(), strict=True
    ):
        assert np.diff([part.shape.center[2] for part in parts]) == pytest.approx([2 * width] * 2)
        assert parts[0].shape.size[2] == width


def test_derenzo_rods_are_two_diameters_apart_and_never_touch():
    sectors = by_name(derenzo())
    assert len(sectors) == 6
    for parts in sectors.values():
        pairs = itertools.combinations(parts, 2)
        nearest = min(math.dist(a.shape.center, b.shape.center) for a, b in pairs)
        assert nearest == pytest.approx(4 * parts[0].shape.radius)
    for a, b in itertools.combinations(derenzo().parts, 2):
        assert math.dist(a.shape.center, b.shape.center) > a.shape.radius + b.shape.radius


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: resolution_bars((1, 2)), "widths is 1, but must be from"),
        (lambda: resolution_bars(2e-3), "must be a list"),
        (lambda: derenzo((0.04,)), "does not suit a radius"),
        (lambda: derenzo((1e-4,), radius=0.2), "from 1 to 30 rows"),
    ],
)
def test_bad_sizes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
