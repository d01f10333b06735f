"""The twin's version of a scan, along the very path and clock that the scan recorded."""

import tempfile

import attrs
import numpy as np

from phantoms.phantom import Phantom
from scanner.checks import Array
from scanner.recon.background import usable_baselines
from scanner.scan import Scan
from scanner.scanner import Scanner
from twin.blocks import baseline_block, map_blocks, paths_of, signal_blocks
from twin.chain import ReceiveChain
from twin.simulation import Simulation

_MAX_IN_MEMORY = 500e6  # bytes


def replicate(scan: Scan, scanner: Scanner, phantom: Phantom) -> Scan:
    """Simulate `scan` on `scanner` without noise. It needs no trajectory, so any scan will do."""
    timeline, samples = scan.timeline, scan.signal.shape[2]
    receiver = attrs.evolve(scanner.receiver, probe=None, adc=None, clip=None)
    scanner = attrs.evolve(scanner, receiver=receiver, noise=None)
    blocks = signal_blocks(timeline, samples)
    simulation, chain = Simulation(scanner, phantom, paths_of(blocks)), ReceiveChain(scanner, 0, 0)

    signal, done = _room((timeline.periods, 1, samples)), 0
    for volts in map_blocks(lambda block: block.received(simulation, chain), blocks, samples):
        signal[done : done + len(volts)] = volts
        done += len(volts)
    starts = usable_baselines(scan)[1] - timeline.baseline_averages * timeline.period / 2
    baselines = None
    if len(starts):
        baselines = baseline_block(timeline, 0, starts).received(simulation, chain)
    return attrs.evolve(
        scan,
        signal=signal,
        timeline=attrs.evolve(timeline, baseline_starts=starts),
        baselines=baselines,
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
