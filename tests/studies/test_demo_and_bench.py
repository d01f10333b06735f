import json
import re
import subprocess
import sys

import numba
import numpy as np
import pytest
from typer.testing import CliRunner

from phantoms import Particle, Phantom
from scanner import ColorImage, Scan, Scanner, Waypoints
from studies.benchmark import commands, speed, threads
from studies.benchmark.measurement import Measurement
from studies.cli import COMMANDS, app
from tests.reference import relative_error
from twin import Twin


def test_the_demo_finds_each_square_and_keeps_earlier_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mpitwin-demo").mkdir()
    result = CliRunner().invoke(app, ["demo"], catch_exceptions=False)
    rows = np.array(re.findall(r"(\d\.\d{3}) +(\d\.\d{3})", result.stdout), dtype=float)
    assert rows[:, 0].tolist() == [2, 2.4, 2.8, 3.2, 3.6, 4]
    assert rows[:, 1] == pytest.approx(rows[:, 0], rel=0.01)

    folder = tmp_path / "mpitwin-demo-2"
    assert Scan.load(folder / "scan.mdf").signal.shape == (144_000, 1, 200)
    image = ColorImage.load(folder / "image.mdf")
    at = np.abs(image.x - 0.0125).argmin(), 0, np.abs(image.z - 0.02).argmin()
    assert image.tau[at] == pytest.approx(4e-6, rel=0.01)
    assert (folder / "image.png").read_bytes().startswith(b"\x89PNG")

    again = subprocess.run(
        [sys.executable, "-m", "studies", "demo", "--out", folder], capture_output=True, text=True
    )
    assert again.returncode == 2
    assert "--overwrite" in again.stderr
    assert "Traceback" not in again.stderr


def test_help_lists_every_command_and_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "studies", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert all(re.search(rf"^ +{name} ", result.stdout, re.MULTILINE) for name in COMMANDS)
    assert not re.search(r"\| +(numpy|numba|scipy|pyvista|matplotlib)$", result.stderr, re.M)


def test_the_baseline_computes_the_same_physics_as_the_twin():
    positions, times = np.array([(1e-3, 0, 2e-3), (0, 2e-3, -1e-3)]), np.arange(400) / 2e6
    change = speed.numpy_baseline(positions, times + 1e-9)
    change -= speed.numpy_baseline(positions, times - 1e-9)
    volts = -1e-3 * Particle().moment_per_iron * 1e-9 * change / 2e-9
    phantom = sum((Phantom.point(p, Particle(), 1e-9) for p in positions), Phantom())
    path = Waypoints([0, 2e-4], [(0, 0, 0), (0, 0, 2e-4 * 2 / 2.4)])
    assert relative_error(Scanner(backend=Twin(phantom)).acquire(path).signal, volts) < 1e-3


def test_bench_reports_missed_targets_and_writes_json(tmp_path, monkeypatch):
    rows = [Measurement("slow", 3, "x", least=5), Measurement("unknown", np.nan, "GB", most=1)]
    monkeypatch.setattr(speed, "scans", lambda repeats: rows)
    result = CliRunner().invoke(app, ["bench", "--quick", "--out", str(tmp_path)])
    assert re.search(r"slow +3 x +>= 5 +MISSED", result.stdout)
    stored = json.loads((tmp_path / "bench.json").read_text())
    assert stored["version"] == 1
    values = {row["work"]: row["value"] for row in stored["results"]}
    assert values["unknown"] is None
    assert values["Direct kernel"] > 0


@pytest.mark.skipif(numba.get_num_threads() < 2, reason="needs two threads")
def test_thread_gains_are_medians_and_come_with_the_time_stolen(tmp_path, monkeypatch):
    counters, available = tmp_path / "stat", numba.get_num_threads()
    counters.write_text("cpu  100 0 10 500 5 0 0 7 0 0\ncpu0 1 2 3\n")
    on_two = iter([2.0, 0.1, 2.5])

    def stopwatch(work, repeats):
        counters.write_text("cpu  170 0 15 900 55 0 0 32 0 0\ncpu0 1 2 3\n")
        return 4.0 if numba.get_num_threads() == 1 else next(on_two)

    stand_ins = {"best_time": stopwatch, "paper_scans": list, "direct_sum": lambda: (None, 0)}
    for name, value in (stand_ins | {"_CPU_TIMES": counters, "_TURNS_TIME": 0}).items():
        monkeypatch.setattr(threads, name, value)
    gain, stolen = threads.gains(1)
    assert (gain.value, gain.met, stolen.value, stolen.met) == (2, True, 25, None)
    assert numba.get_num_threads() == available


def test_a_failing_command_is_not_timed_as_if_it_had_worked():
    with pytest.raises(ChildProcessError, match=r"scan\.toml"):
        commands.command("plan", "scan.toml", settings="scanner = 3")
