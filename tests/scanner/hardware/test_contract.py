"""One script on every back end. Set MPITWIN_HARDWARE to a settings file to include real devices."""

import os

import attrs
import numpy as np
import pytest

from scanner import Hardware, LimitError, LineByLine, Scan, Scanner
from studies.config.load import load_experiment
from tests.rigs import LINES, POINT, POINTS, TRIANGLE, quick_and_tidy  # noqa: F401
from twin import Twin, VirtualRig


@pytest.fixture(params=["twin", "rig", pytest.param("hardware", marks=pytest.mark.hardware)])
def scanner(request):
    if request.param != "hardware":
        backend = {"twin": Twin, "rig": VirtualRig}[request.param](POINT, seed=1)
        return Scanner.preset("bench", backend=backend)
    if "MPITWIN_HARDWARE" not in os.environ:
        pytest.skip("MPITWIN_HARDWARE names no settings file")
    experiment = load_experiment(os.environ["MPITWIN_HARDWARE"])
    bench = experiment.scanner or Scanner.preset("bench")
    return attrs.evolve(bench, backend=experiment.hardware or Hardware())


@pytest.mark.parametrize("trajectory", [POINTS, LINES, TRIANGLE], ids=lambda t: type(t).__name__)
def test_a_scan_is_what_was_planned(scanner, trajectory, tmp_path):
    plan, done = scanner.plan(trajectory), []

    scanner.acquire(trajectory, path=tmp_path / "scan.mdf", progress=lambda n, _: done.append(n))

    scan = Scan.load(tmp_path / "scan.mdf")
    assert (scan.source, scan.partial) == (scanner.backend.source, False)
    assert scan.signal.shape == (plan.periods, 2, scanner.samples_per_period)
    assert len(scan.baselines) == 2 * len(plan.lines)
    assert np.allclose(scan.focus, plan.timeline.focus, rtol=0, atol=1e-9)
    assert done == sorted(done)
    assert done[-1] == plan.periods
    assert scan.signal[:, 0].std() > 0
    current = np.fft.rfft(scan.signal[:, 1])[:, 1]
    assert np.abs(np.angle(current)).max() < 2 * np.pi / scanner.samples_per_period


def test_a_scan_past_the_limits_is_refused_before_it_starts(scanner, tmp_path):
    with pytest.raises(LimitError, match="top speed"):
        scanner.acquire(LineByLine((0, 0, 0.01), 1, 1.0), path=tmp_path / "scan.mdf")
    assert not list(tmp_path.iterdir())
