"""A study that takes a fraction of a second."""

import os
import time
from pathlib import Path

import attrs
import numpy as np

from phantoms import Particle, Phantom
from scanner import LineByLine, Noise
from studies import Study

PHANTOM = Phantom.point((0, 0, -9e-3), Particle(tau=2e-6), 1e-9, name="fast") + Phantom.point(
    (0, 0, 9e-3), Particle(tau=4e-6), 1e-9, name="slow"
)
LINE = LineByLine((0, 0, 0.05), lines=1, slew_rate=2)


def small_study(**changes):
    settings = {"phantoms": PHANTOM, "trajectories": LINE, "methods": "wls", "noise": Noise(snr=30)}
    return Study(**settings | changes)


def assert_same_table(first, second):
    assert list(first.table) == list(second.table)
    for name, column in first.table.items():
        np.testing.assert_array_equal(column, second.table[name], err_msg=name)


@attrs.frozen
class Trap(LineByLine):
    """In any process but `parent`, it ends that process; or, given a `marker`, hangs once."""

    parent: int = attrs.field(factory=os.getpid)
    marker: str = ""

    def size(self, gradient):
        if os.getpid() != self.parent and not self.marker:
            os._exit(9)
        if os.getpid() != self.parent and not Path(self.marker).exists():
            Path(self.marker).write_text(str(os.getpid()))
            time.sleep(60)
        return super().size(gradient)
