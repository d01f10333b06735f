"""The flux through the receive coil as a sum over sources, for any fields."""

import functools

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

    def flux(self, focus: Array) -> Array:
        """The flux in Wb at `focus` (n, 3) in m: (kinds, n, drive values)."""
        species = self._species
        if sources_move(self._scanner):
            return np.stack([self._moving(kind, focus) for kind in species.kinds])
        samples = np.empty((4, len(focus), len(species.drives)), np.float32)
        samples[:3] = -(focus * self._scanner.selection.gradient).T[:, :, None]
        samples[3] = species.drives
        flux = np.zeros((len(species.kinds), samples[0].size))
        for beta, share in species.cores:
            scaled = samples.reshape(4, -1) * np.float32(beta)
            factors = np.repeat([beta, 1, share], 3).astype(np.float32)
            for sources, total in zip(self._fixed_sources, flux, strict=True):
                sum_fixed_sources(sources * factors, scaled, total)
        return flux.reshape(len(species.kinds), len(focus), -1)

    @functools.cached_property
    def _fixed_sources(self) -> list[Array]:
        """The fields at each kind's sources, (n, 9), the last three weighted by the moments."""
        kinds = self._species.kinds
        fields = [fields_at(self._scanner, kind.positions).T.copy() for kind in kinds]
        for kind, sources in zip(kinds, fields, strict=True):
            sources[:, 6:] *= kind.moments[:, None]
        return fields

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
