"""The rig's signal follows what the drivers really commanded."""

import attrs
import numpy as np
import pytest

from phantoms import Particle, Phantom
from scanner import (
    Drive,
    Hardware,
    LineByLine,
    Noise,
    Piecewise,
    Receiver,
    Scanner,
    ScannerError,
    Stage,
    Triangle,
    Waypoints,
    reconstruct,
)
from tests.rigs import (  # noqa: F401
    LINES,
    POINT,
    POINTS,
    TRIANGLE,
    assert_safe,
    ideal,
    mismatch,
    quick_and_tidy,
    twin_of,
)
from twin import Twin, VirtualRig
from twin.rig.quirks import Quirks

LEGS = Waypoints(
    [0, 0.05, 0.07, 0.12], np.array([(0, 0, 0), (1, 0, 1), (1, 0, 1), (1, 0.5, -0.5)]) * 1e-3
)
OTHER_WAY = Quirks(
    done_waits_for_slave=True,
    slave_needs_program_zero=False,
    settings_end_in_cr=False,
    starts_echoing=True,
    input_lag=0.37,
    rate_rounds_up=False,
)
REWIRED = Hardware(
    device="Card2",
    drive_channel="ao1",
    receive_channel="ai3",
    probe_channel="ai2",
    trigger_line="PFI7",
    trigger_output=2,
    motors=(4, 3, 2),
    reverse="xz",
    lead_screw="E02",
    home=(0.03, -0.04, 0.2),
    probe_sensitivity=0.01,
    coil_sensitivity=0.4e-3,
)
# A record starts up to a period after its trigger, in which the stage covers 4 µm.
TOLERANCE = 2e-3


@pytest.mark.parametrize(
    ("trajectory", "rewired"),
    [(LINES, False), (TRIANGLE, False), (POINTS, True), (TRIANGLE, True), (LEGS, True)],
)
def test_the_signal_is_the_twins(trajectory, rewired):
    truth = {"quirks": OTHER_WAY, "wiring": REWIRED} if rewired else {}
    with VirtualRig(POINT, **truth) as rig:
        scanner = ideal(rig.hardware)
        scan = scanner.acquire(trajectory)
        assert_safe(rig)
    assert scan.source == "rig"
    assert mismatch(scan, twin_of(scanner, trajectory)) < TOLERANCE


def test_another_frequency_rate_and_amplitude_reach_the_physics():
    drive, receiver = Drive(frequency=25e3, amplitude=0.01), Receiver(sample_rate=2.5e6)
    scanner = ideal(VirtualRig(POINT), drive=drive, receiver=receiver)
    assert mismatch(scanner.acquire(POINTS), twin_of(scanner, POINTS)) < TOLERANCE


def test_a_late_slave_and_dead_time_only_shift_the_path():
    with VirtualRig(POINT, quirks=Quirks(slave_skew=0.02, dead_time=0.004)) as rig:
        scanner = ideal(rig.hardware)
        scan = scanner.acquire(TRIANGLE)
        assert_safe(rig)
    assert TOLERANCE < mismatch(scan, twin_of(scanner, TRIANGLE)) < 0.2


def test_a_dead_time_that_the_stage_knows_is_in_the_recorded_path():
    rig = VirtualRig(POINT, quirks=Quirks(dead_time=0.004))
    scanner = ideal(rig, focus=Stage(dead_time=0.004))
    assert mismatch(scanner.acquire(TRIANGLE), twin_of(scanner, TRIANGLE)) < TOLERANCE


@pytest.mark.parametrize(
    ("truth", "belief", "source"),
    [
        ({"reverse": "x"}, {}, (-0.6e-3, 0.3e-3, 1e-3)),
        ({}, {"home": (-0.027, -0.027, -0.128)}, (0.6e-3, 0.3e-3, 0)),
        ({"scanner": Scanner(position_offset=(0, 0, 1e-3))}, {}, (0.6e-3, 0.3e-3, 0)),
    ],
)
def test_a_wrong_direction_or_offset_moves_the_source(truth, belief, source):
    with VirtualRig(POINT, **truth) as rig:
        scanner = ideal(attrs.evolve(rig.hardware, **belief))
        scan = scanner.acquire(POINTS)
    moved = Phantom.point(source, Particle(tau=3e-6), 1e-9)
    assert mismatch(scan, twin_of(scanner, POINTS, moved)) < TOLERANCE
    assert mismatch(scan, twin_of(scanner, POINTS)) > 0.05


def test_a_wrong_probe_setting_gives_a_wrong_drive_field():
    with VirtualRig(POINT, scanner=Scanner()) as rig:
        scan = ideal(attrs.evolve(rig.hardware, probe_sensitivity=0.05)).acquire(POINTS)
        halved = ideal(rig, drive=Drive(amplitude=7.5e-3))
    assert mismatch(scan, twin_of(halved, POINTS)) < TOLERANCE


def test_a_seed_fixes_the_noise():
    first, again, other = (
        ideal(VirtualRig(POINT, seed), noise=Noise(snr=20)).acquire(LINES) for seed in (1, 1, 2)
    )
    assert np.array_equal(first.signal, again.signal)
    assert np.std(first.signal[:, 0] - other.signal[:, 0]) == pytest.approx(
        np.sqrt(2) * np.abs(twin_of(ideal(VirtualRig(POINT)), LINES).signal[:, 0]).max() / 20,
        rel=0.03,
    )


@pytest.mark.parametrize(
    "trajectory",
    [
        Piecewise((0, 0, 0.016), (1, 1, 12), 5e-3),
        LineByLine((0, 0, 0.016), 1, 0.091),
        Triangle((0.5e-3, 0, 0.016), 0.061, 0.08),
    ],
    ids=lambda t: type(t).__name__,
)
def test_tau_agrees_with_the_twins_on_the_bench(trajectory):
    source = Phantom.point((0, 0, 0), Particle(tau=3e-6), 50e-9)

    def tau(backend):
        image = reconstruct(Scanner.preset("bench", backend=backend).acquire(trajectory))
        return image.tau.flat[image.intensity.argmax()]

    assert tau(VirtualRig(source, seed=0)) == pytest.approx(tau(Twin(source, seed=0)), rel=0.01)


def test_a_rig_that_is_not_running_has_no_hardware():
    with pytest.raises(ScannerError, match="not running"):
        _ = VirtualRig(POINT).hardware
