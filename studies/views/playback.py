"""The field-free point on its path, and the signal of the period that it is in."""

import warnings
from collections.abc import Sequence

import numpy as np
import pyvista as pv

from scanner.checks import Array
from scanner.errors import ScanWarning
from scanner.recon.preprocess import CleanSignal, preprocess
from scanner.scan import Scan
from scanner.timeline import Timeline
from studies.figures import MM
from studies.views.layer import Actor, Layer, actor_of

FFP_COLOR = "#ff4d4d"


def ffp_layer(swing: float, radius: float) -> Layer:
    """A ball at the focus, on a rod as long as the drive's stroke of ± `swing`; both in mm."""
    rod = pv.Cylinder(direction=(0, 0, 1), radius=radius / 3, height=2 * swing, resolution=12)
    marker = pv.merge([rod, pv.Sphere(radius=radius)], merge_points=False)
    return Layer("FFP and its stroke", actor_of(marker, FFP_COLOR, lit=True), FFP_COLOR)


class Playback:
    """Moves `riders`, which are drawn about the origin, with the focus."""

    def __init__(self, timeline: Timeline, scan: Scan | None, riders: Sequence[Actor]) -> None:
        self.timeline, self.riders = timeline, riders
        self._signal = None if scan is None else _cleaned(scan)

    @property
    def end(self) -> float:
        """When the last period starts, in s."""
        return float(self.timeline.starts[-1])

    @property
    def middle(self) -> float:
        """When the focus is nearest the scanner's centre, in s."""
        starts = self.timeline.starts[:: 1 + self.timeline.periods // 100_000]
        return float(starts[np.linalg.norm(self.timeline.path.at(starts), axis=1).argmin()])

    @property
    def has_signal(self) -> bool:
        return self._signal is not None

    def period_at(self, time: float) -> int:
        """The last period to have started by `time` in s; the first, if none has."""
        return max(int(np.searchsorted(self.timeline.starts, time + 1e-12, "right")) - 1, 0)

    def focus(self, period: int) -> Array:
        """In mm."""
        return np.asarray(self.timeline.path.at(self.timeline.starts[period]) * MM)

    def signal(self, period: int) -> Array:
        """In V at the coil, (samples,)."""
        assert self._signal is not None
        return np.nan_to_num(self._signal.read(period, period + 1)[0], posinf=0, neginf=0)

    def go_to(self, time: float) -> None:
        for actor in self.riders:
            actor.position = self.focus(self.period_at(time))


def _cleaned(scan: Scan) -> CleanSignal:
    """Without feedthrough if that can be done, as it would hide the particles' signal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScanWarning)  # reconstruction gives the same ones
        return preprocess(scan)
