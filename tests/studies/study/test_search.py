import attrs
import numpy as np
import pytest

from phantoms import Particle, Phantom
from scanner import Noise, Scanner, reconstruct
from studies import fastest_trajectory
from studies.study.families import Family
from twin import Twin

IDEAL = Scanner.preset("ideal")
NOISY = attrs.evolve(IDEAL, noise=Noise(snr=8))
ROD = Phantom.box((0, 0, 0), (0, 0, 3e-3), Particle(tau=3e-6), 1e-9)


@pytest.mark.parametrize("kind", ["piecewise", "lines", "triangle"])
@pytest.mark.parametrize("fov", [(0.03, 0, 0.05), (0.02, 0.025, 0.03)])
def test_families_meet_a_total_time_and_a_gap(kind, fov):
    family = Family(kind=kind, scanner=IDEAL, fov=fov, mean_gap=0.5)
    plan = IDEAL.plan(family.lasting(2.0))
    assert not plan.violations
    assert 1.9 < plan.total_time <= 2.0
    assert plan.density.mean_gap == pytest.approx(0.5, rel=0.15)
    assert family.lasting(0.99 * family.least_total_time) is None


def test_the_fastest_of_a_family_is_at_the_limit_that_binds():
    lines = Family(kind="lines", scanner=IDEAL, fov=(0.01, 0, 0.05), mean_gap=0.5)
    assert lines.lasting(lines.least_total_time).slew_rate == pytest.approx(20, rel=0.005)
    on_stage = attrs.evolve(lines, scanner=Scanner.preset("bench"))
    speed = on_stage.lasting(on_stage.least_total_time).slew_rate / 2.4
    assert speed == pytest.approx(0.0381, rel=0.005)


def test_the_answer_is_precise_enough_and_a_much_faster_one_is_not():
    found = fastest_trajectory(NOISY, ROD, 0.03, fov=(0, 0, 0.02), method="wls", repeats=2)

    def error(trajectory):
        images = [
            reconstruct(attrs.evolve(NOISY, backend=Twin(ROD, seed)).acquire(trajectory), "wls")
            for seed in range(100, 110)
        ]
        taus = np.concatenate([image.tau[0, 0, np.abs(image.z) <= 1.5e-3] for image in images])
        return np.sqrt(np.mean((taus / 3e-6 - 1) ** 2))

    assert found.error <= 0.03
    assert not found.plan.violations
    assert (found.trajectory, True) in [(t.trajectory, t.confirming) for t in found.trials]
    assert found.confirmation.study.seed != 0
    assert error(found.trajectory) < 0.03 * 1.3
    knob = {"dwell": 1 / 4} if hasattr(found.trajectory, "dwell") else {"slew_rate": 4}
    faster = {name: factor * getattr(found.trajectory, name) for name, factor in knob.items()}
    assert error(attrs.evolve(found.trajectory, **faster)) > 0.03


@pytest.mark.parametrize(
    ("phantom", "precision", "options", "message"),
    [
        (ROD, 5, {}, "0.05 for 5 %"),
        (Phantom(), 0.05, {}, "no iron with a tau"),
        (ROD, 0.05, {"fov": (0.01, 0, 0)}, "give it a length along z"),
        (ROD, 0.05, {"max_time": 1e-4}, "raise max_time"),
        (ROD, 1e-4, {"max_time": 0.01}, "the best trial had"),
        (ROD, 0.05, {"max_time": 0.01, "center": (0, 0, 0.05)}, "inside the field of view"),
    ],
)
def test_what_cannot_be_found_says_why(phantom, precision, options, message):
    options = {"fov": (0, 0, 0.02), "method": "wls", "repeats": 1} | options
    with pytest.raises(ValueError, match=message):
        fastest_trajectory(NOISY, phantom, precision, **options)
