import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from phantoms import Particle
from scanner import LineByLine, Piecewise, Scanner, Triangle, Waypoints
from scanner.planning.density import psf_widths

SCANNER = Scanner.preset("ideal")
WIDTHS = psf_widths((-4.8, 2.4, 2.4))


def test_psf_widths_are_those_of_the_langevin_function():
    along = brentq(lambda q: 1 / q**2 - 1 / np.sinh(q) ** 2 - 1 / 6, 0.5, 9)
    across = brentq(lambda q: (1 / np.tanh(q) - 1 / q) / q - 1 / 6, 0.5, 9)
    expected = 2 * np.array([across / 4.8, across / 2.4, along / 2.4]) / Particle().beta
    assert pytest.approx(expected, rel=2e-4) == WIDTHS


@settings(derandomize=True, deadline=None, max_examples=10)
@given(lines=st.integers(1, 30), width=st.floats(0.02, 0.1))
def test_slow_lines_leave_a_gap_of_their_step(lines, width):
    density = SCANNER.plan(LineByLine((width, 0, 0.02), lines, 0.2)).density
    step = width / lines / WIDTHS[0]
    assert density.largest_gap == pytest.approx(step, rel=0.01)
    assert density.mean_gap == pytest.approx(step / 2, rel=0.02)


def test_a_grid_leaves_the_diagonal_of_its_cell():
    fov, points = np.array([0.03, 0.02, 0.05]), (4, 3, 9)
    density = SCANNER.plan(Piecewise(fov, points, 1e-3)).density
    assert density.largest_gap == pytest.approx(np.linalg.norm(fov / points / WIDTHS), rel=0.005)


def test_a_fast_line_has_gaps_between_its_periods():
    density = SCANNER.plan(LineByLine((0, 0, 0.06), 1, 20)).density
    assert density.largest_gap == pytest.approx(20 / 2.4 / 1e4 / WIDTHS[2], rel=0.01)


def test_a_triangle_matches_brute_force():
    plan = SCANNER.plan(Triangle((0.02, 0, 0.03), slew_x=20, slew_z=2, center=(0.01, 0, 0.02)))
    samples = plan.timeline.path.at(plan.timeline.starts + 5e-5)[:, ::2]
    x, z = np.meshgrid(np.linspace(0, 0.02, 141), np.linspace(0.005, 0.035, 141))
    places = np.c_[x.ravel(), z.ravel()]
    gaps = 2 * cdist(places / WIDTHS[::2], samples / WIDTHS[::2]).min(axis=1)
    assert plan.density.largest_gap == pytest.approx(gaps.max(), rel=0.02)
    assert plan.density.mean_gap == pytest.approx(gaps.mean(), rel=0.03)


def test_waypoints_are_judged_over_the_box_that_holds_them():
    corners = [(0, 0, 0), (0.01, 0, 0), (0.01, 0, 0.01), (0, 0, 0.01), (0, 0, 0)]
    density = SCANNER.plan(Waypoints(np.arange(5) * 0.1, corners)).density
    assert density.largest_gap == pytest.approx(0.01 / WIDTHS[0], rel=0.01)


def test_density_waits_until_it_is_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "scanner.planning.plan.measure_density", lambda *_: calls.append(1) or "dense"
    )
    plan = SCANNER.plan(LineByLine((0.01, 0, 0.02), 4, 1))
    assert not calls
    assert "Gaps          dense" in repr(plan)
    assert plan.density == "dense"
    assert len(calls) == 1


@pytest.mark.parametrize(
    "trajectory", [Piecewise((1, 1, 1), (999, 999, 999), 1), LineByLine((0, 0, 1e-5), 1, 20)]
)
def test_a_plan_that_cannot_run_has_no_density(trajectory):
    plan = SCANNER.plan(trajectory)
    assert plan.density is None
    assert plan.summary()["Gaps"] == "unknown"
