"""The flux through the receive coil as a sum over sources, for any fields."""

import numpy as np

from scanner.checks import Array
from scanner.scanner import Scanner
from twin.fields import fields_at, sources_move
from twin.langevin import sum_fixed_sources, sum_moving_sources
from twin.species import Kind, Species

_PLACES_AT_ONCE = 50_000


class DirectSum:
    """The unrelaxed flux of one species, computed afresh wherever it is asked for."""

    def __init__(self, scanner: Scanner, species: Species) -> None:
        self._scanner, self._species = scanner, species

    def cost(self, nodes: float) -> float:
        """Rough seconds to give the flux at `nodes` focus positions."""
        species = self._species
        moments = 0.3e-9 * len(species.drives) * len(species.cores)
        fields = 60e-9 if sources_move(self._scanner) else 0
        return nodes * sum(len(kind.moments) for kind in species.kinds) * (moments + fields)

    def flux(self, focus: Array) -> list[Array]:
        """For each kind, the flux in Wb at `focus` (n, 3) in m and each drive value: (n, m)."""
        if sources_move(self._scanner):
            return [self._moving(kind, focus) for kind in self._species.kinds]
        drives = self._species.drives
        samples = np.empty((4, len(focus), len(drives)), np.float32)
        samples[:3] = -(focus * self._scanner.selection.gradient).T[:, :, None]
        samples[3] = drives
        return [
            self._fixed(kind, samples.reshape(4, -1)).reshape(len(focus), -1)
            for kind in self._species.kinds
        ]

    def _fixed(self, kind: Kind, samples: Array) -> Array:
        total = np.zeros(samples.shape[1])
        for first in range(0, len(kind.moments), _PLACES_AT_ONCE):
            some = slice(first, first + _PLACES_AT_ONCE)
            fields = fields_at(self._scanner, kind.positions[some]).T
            for beta, share in self._species.cores:
                sources = fields.copy()
                sources[:, :3] *= np.float32(beta)
                sources[:, 6:] *= share * kind.moments[some, None]
                sum_fixed_sources(sources, samples * np.float32(beta), total)
        return total

    def _moving(self, kind: Kind, focus: Array) -> Array:
        drives = self._species.drives.astype(np.float32)
        total = np.zeros((len(drives), len(focus)))
        at_once = min(max(_PLACES_AT_ONCE // len(focus), 1), 512)
        for first in range(0, len(kind.moments), at_once):
            some = slice(first, first + at_once)
            fields = fields_at(self._scanner, kind.positions[some, None] - focus)
            partial = np.zeros(total.shape, np.float32)
            for beta, share in self._species.cores:
                weights = (share * kind.moments[some]).astype(np.float32)
                sum_moving_sources(fields, weights, np.float32(beta), drives, partial)
            total += partial
        return total.T
