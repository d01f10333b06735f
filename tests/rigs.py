"""Short scans and shared checks for the tests that use the virtual rig."""

import tempfile
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from serial.urlhandler import protocol_socket

from phantoms import Particle, Phantom
from scanner import LineByLine, Piecewise, Scanner, Triangle
from scanner.hardware import excitation
from twin import Twin

# Off-centre on every axis, so that a wrong sign or a swapped axis changes the signal.
POINT = Phantom.point((0.6e-3, 0.3e-3, 1e-3), Particle(tau=3e-6), 1e-9)
LINES = LineByLine((2e-3, 0, 2e-3), 2, 0.091)
POINTS = Piecewise((2e-3, 0, 6e-3), (2, 1, 3), 2e-3)
TRIANGLE = Triangle((0.4e-3, 0, 3e-3), 0.1, 0.024)


@pytest.fixture(autouse=True)
def quick_and_tidy(request, monkeypatch, tmp_path):
    """Skip sleeps that the rig's virtual clock does not see; keep unsaved scans in `tmp_path`."""
    on_devices = request.node.get_closest_marker("hardware")
    for module in () if on_devices else (protocol_socket, excitation):
        monkeypatch.setattr(module, "time", SimpleNamespace(sleep=lambda _: None))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def ideal(backend, **parts):
    return Scanner.preset("ideal", backend=backend, **parts)


def twin_of(scanner, trajectory, phantom=POINT):
    """The plain twin's scan with the parts that the scanner's back end swaps in."""
    return attrs.evolve(scanner.plan(trajectory).scanner, backend=Twin(phantom, 0)).acquire(
        trajectory
    )


def mismatch(scan, expected, periods=None):
    """Largest difference on the receive channel, over the expected peak."""
    wanted = expected.signal[:periods, 0]
    return np.abs(scan.signal[:periods, 0] - wanted).max() / np.abs(wanted).max()


def assert_safe(rig):
    state = rig.state
    assert state.drive_levels[-1] == 0
    assert not state.moving
    assert state.complaints == ()
