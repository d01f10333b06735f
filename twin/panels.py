"""A path cut into panels, over each of which the flux is a polynomial in time."""

import bisect
import math

import attrs
import numpy as np

from scanner.checks import Array
from scanner.planning.route import Sweep

NODES = 8
NODE_POSITIONS = -np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)  # on a panel from -1 to 1
TO_POWERS = np.linalg.inv(np.vander(NODE_POSITIONS, increasing=True))  # node values to monomials

_SHARP = 1e-4  # a change of velocity, over the drive's peak speed, that starts a new panel
_STRAY = 2e-5  # how far a panel's polynomial may leave the path, over the softness


@attrs.frozen(eq=False)
class Panels:
    """Panels between `edges` (p + 1,) in s, and the `focus` (p, NODES, 3) in m at their nodes.

    `sharpest` is the largest jump in velocity at a corner, over the drive's peak speed.
    """

    edges: Array
    focus: Array
    sharpest: float


def window(path: Sweep, start: float, stop: float) -> Sweep:
    """`path` from `start` to `stop` in s, on the same clock. Past its ends it goes on straight."""
    times, positions = path.times, path.positions

    def on_leg(leg: int, time: float) -> Array:
        share = (time - times[leg]) / (times[leg + 1] - times[leg])
        return np.asarray(positions[leg] + share * (positions[leg + 1] - positions[leg]))

    # The path's own ends are no corners. One within rounding of a new end would leave a leg with
    # a meaningless velocity.
    slack, inner = 1e-12 * max(abs(stop), 1), (1, len(times) - 1)
    first = bisect.bisect(times, start + slack, *inner)
    last = bisect.bisect(times, stop - slack, *inner)
    return Sweep(
        np.concatenate([[start], times[first:last], [stop]]),
        np.concatenate(
            [[on_leg(first - 1, start)], positions[first:last], [on_leg(last - 1, stop)]]
        ),
    )


def cut(path: Sweep, scale: Array, drive_rate: float, shortest: float) -> Panels:
    """Cut `path` at its sharp corners, and into pieces no longer than the softness.

    Args:
        path: The focus.
        scale: Softnesses per metre along each axis, (3,).
        drive_rate: The drive's peak rate of change, in softnesses per second.
        shortest: The shortest panel in s; differentiating over less would amplify rounding.
    """
    if len(path.times) == 2:
        return _cut_straight(path, scale)
    # np.r_ and np.diff are avoided here, as their overhead holds the GIL for every block.
    rates, times = path.velocities * scale, path.times
    jumps = np.linalg.norm(rates[1:] - rates[:-1], axis=1) / drive_rate
    corners = np.concatenate([[True], jumps > _SHARP, [True]]).nonzero()[0]
    arc = _running_sum(np.linalg.norm(rates, axis=1) * (times[1:] - times[:-1]))
    pieces = _running_sum(np.maximum(np.ceil(arc[corners[1:]] - arc[corners[:-1]]), 1))
    edges = np.interp(np.arange(pieces[-1] + 1), pieces, times[corners])
    edges = edges[np.concatenate([[True], edges[1:] - edges[:-1] > shortest])]
    edges[-1] = path.times[-1]
    while True:
        middles, halves = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
        focus = path.at(middles[:, None] + halves[:, None] * NODE_POSITIONS)
        panels = Panels(edges, focus, float(jumps.max(initial=0)))
        if len(corners) == len(path.times):
            return panels
        # Gentle bends, such as a stage's ramps, are halved until a polynomial follows them.
        too_long = np.diff(np.interp(edges, path.times, arc)) > 1.01
        split = (too_long | _strays(path, panels, scale)) & (halves > 4 * shortest)
        if not split.any():
            return panels
        edges = np.sort(np.r_[edges, middles[split]])


def _running_sum(steps: Array) -> Array:
    return np.concatenate([[0.0], steps.cumsum()])


def _cut_straight(path: Sweep, scale: Array) -> Panels:
    """The usual case, in few steps: they hold the GIL, and a scan can have thousands of lines."""
    (start, stop), (origin, end) = path.times, path.positions
    count = max(math.ceil(math.hypot(*(end - origin) * scale)), 1)
    steps = np.arange(count + 1) / count
    shares = steps[:-1, None] + (NODE_POSITIONS + 1) / (2 * count)
    focus = origin + shares[..., None] * (end - origin)
    return Panels(start + steps * (stop - start), focus, 0.0)


def _strays(path: Sweep, panels: Panels, scale: Array) -> Array:
    """Which panels miss a corner of the path that lies within them, (p,)."""
    edges, times = panels.edges, path.times[1:-1]
    panel = np.searchsorted(edges, times) - 1
    u = 2 * (times - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    weights = np.vander(u, NODES, increasing=True) @ TO_POWERS
    miss = np.einsum("kn,kna->ka", weights, panels.focus[panel]) - path.positions[1:-1]
    far = np.linalg.norm(miss * scale, axis=1) > _STRAY
    return np.bincount(panel[far], minlength=len(edges) - 1) > 0
