"""The twin's version of a scan, along the very path and clock that the scan recorded."""

import tempfile

import attrs
import numpy as np

from phantoms.phantom import Phantom
from scanner.checks import Array
from scanner.parallel import BLOCK_SAMPLES, threaded_map
from scanner.recon.background import usable_baselines
from scanner.scan import Scan
from scanner.scanner import Scanner
from twin.chain import ReceiveChain
from twin.simulation import Simulation

_MAX_IN_MEMORY = 500e6  # bytes


def replicate(scan: Scan, scanner: Scanner, phantom: Phantom) -> Scan:
    """Simulate `scan` on `scanner` without noise. It needs no trajectory, so any scan will do."""
    timeline, samples = scan.timeline, scan.signal.shape[2]
    receiver = attrs.evolve(scanner.receiver, probe=None, adc=None, clip=None)
    scanner = attrs.evolve(scanner, receiver=receiver, noise=None)
    chain, size = ReceiveChain(scanner, 0, 0.0), max(1, BLOCK_SAMPLES // samples)
    at_rest = timeline.is_piecewise
    stretches = range(0 if at_rest else len(timeline.stretch_starts))
    paths = [timeline.stretch_path(stretch) for stretch in stretches]
    simulation = Simulation(scanner, phantom, paths or [timeline.path])

    def rest(starts: Array, averages: int) -> Array:
        emf = simulation.dwells(timeline.path.at(starts + timeline.period / 2))
        return chain.averaged(emf, starts, averages)

    def simulate(block: tuple[int, int, int]) -> Array:
        stretch, first, last = block
        if at_rest:
            return rest(timeline.starts[first:last], timeline.averages)
        origin = int(timeline.stretch_bounds[stretch])
        periods = first - origin - chain.margin, last - origin + chain.margin
        return chain.continuous(simulation.sweep(paths[stretch], *periods), timeline.starts[first])

    bounds = [0, timeline.periods] if at_rest else timeline.stretch_bounds.tolist()
    blocks = [
        (stretch, first, min(first + size, bounds[stretch + 1]))
        for stretch in range(len(bounds) - 1)
        for first in range(bounds[stretch], bounds[stretch + 1], size)
    ]
    signal = _room((timeline.periods, 1, samples))
    for (_, first, last), volts in zip(blocks, threaded_map(simulate, blocks), strict=True):
        signal[first:last] = volts
    middles = usable_baselines(scan)[1]
    starts = middles - timeline.baseline_averages * timeline.period / 2
    return attrs.evolve(
        scan,
        signal=signal,
        timeline=attrs.evolve(timeline, baseline_starts=starts),
        baselines=rest(starts, timeline.baseline_averages) if len(starts) else None,
        channels=("receive",),
        source="twin",
        provenance={},
    )


def _room(shape: tuple[int, int, int]) -> Array:
    if 4 * np.prod(shape, dtype=float) <= _MAX_IN_MEMORY:
        return np.empty(shape, np.float32)
    # The map outlives the handle, and the file goes with the map.
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, np.float32, "w+", shape=shape)
