"""Studies on the emulated devices, and on a mock that stands for the real ones."""

import attrs
import pytest

from phantoms import Particle, Phantom
from scanner import LineByLine, Noise, Scan, Scanner, ScannerError
from studies import Study
from tests.studies.study.small import LINE, PHANTOM, small_study
from twin import Twin


class Devices:
    """The twin, labelled as hardware, which can fail in its second line."""

    source = "hardware"
    log, fail = [], False

    def realize(self, scanner):
        return scanner

    def violations(self, scanner):
        return []

    def record(self, plan, recorder):
        self.log.append(recorder.first_line)
        add, blocks = recorder.add_periods, []

        def add_or_fail(block):
            if self.fail and blocks:
                raise ScannerError("the stage hit a limit switch")
            blocks.append(add(block))

        recorder.add_periods = add_or_fail
        Twin(PHANTOM, seed=0).record(plan, recorder)


def test_a_fault_halts_the_devices_and_no_scan_is_made_twice(tmp_path, monkeypatch):
    lines = LineByLine((2e-3, 0, 0.05), 2, 2)
    study, options = small_study(trajectories=lines, noise=(), repeats=2), {"on": "hardware"}
    monkeypatch.setattr(Devices, "log", [])
    monkeypatch.setattr(Devices, "fail", True)
    halted = study.run(tmp_path, hardware=Devices(), workers=2, **options)
    assert [message[:13] for _, message in halted.failures] == ["the stage hit", "not run, sinc"]
    assert [Scan.load(path).partial for path in (tmp_path / "scans").iterdir()] == [True]

    monkeypatch.setattr(Devices, "fail", False)
    assert not study.run(tmp_path, hardware=Devices(), **options).failures
    assert Devices.log == [0, 1, 0]
    slower = Phantom.point((0, 0, 9e-3), Particle(tau=5e-6), 1e-9)
    again = attrs.evolve(study, methods="taurus", phantoms=slower)
    result = again.run(tmp_path, hardware=Devices(), **options)
    assert Devices.log == [0, 1, 0]
    assert result.table["tau_mean"] == pytest.approx([4e-6, 4e-6], rel=0.03)
    assert result.cases[1].image().source == "hardware"


def test_the_rig_runs_a_study_and_keeps_its_scan(tmp_path):
    vial = Phantom.point((0, 0, 0), Particle(tau=3e-6), 1e-7)
    line = LineByLine((0, 0, 0.02), 1, 0.09)
    study = Study(phantoms=vial, trajectories=line, scanners=Scanner.preset("bench"), methods="wls")
    result = study.run(tmp_path, on="rig")
    assert not result.failures
    assert result.table["tau_mean"] == pytest.approx([3e-6], rel=0.03)
    assert [Scan.load(path).source for path in (tmp_path / "scans").iterdir()] == ["rig"]


@pytest.mark.parametrize(
    ("changes", "has_folder", "message"),
    [
        ({}, False, "must be kept"),
        ({"noise": Noise(snr=3)}, True, "only its own"),
        ({"phantoms": [PHANTOM, PHANTOM]}, True, "one sample"),
    ],
)
def test_what_hardware_cannot_do_is_refused(tmp_path, changes, has_folder, message):
    study = small_study(**{"noise": ()} | changes)
    with pytest.raises(ValueError, match=message):
        study.run(tmp_path if has_folder else None, on="hardware", hardware=Devices())


def test_devices_are_never_swapped_for_the_twin_in_silence():
    with pytest.raises(ValueError, match="on='hardware'"):
        Study(phantoms=PHANTOM, trajectories=LINE, scanners=Scanner.preset("ideal", Devices()))
    with pytest.raises(ValueError, match="on='hardware'"):
        small_study().run(hardware=Devices())
