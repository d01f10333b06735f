"""A kind of magnetic nanoparticle: a Langevin core with Debye relaxation."""

import math

import attrs
import numpy as np

from phantoms.checks import Array, number

MU0 = 4e-7 * math.pi
BOLTZMANN = 1.380649e-23
IRON_PER_CORE_VOLUME = 3741.0  # kg/m^3, in magnetite
MAX_TAU = 1e-3


@attrs.frozen(kw_only=True)
class Particle:
    """A kind of particle.

    Attributes:
        diameter: Core diameter in m; with `spread`, the median by volume.
        saturation: Saturation magnetisation in A/m.
        temperature: In K.
        tau: Debye relaxation time in s.
        spread: Standard deviation of ln(diameter) for log-normal cores; 0 for one size.
    """

    diameter: float = number("m", 1e-9, 100e-9, default=25e-9)
    saturation: float = number("A/m", 1e3, 2e6, default=0.3 / MU0)
    temperature: float = number("K", 50, 1000, default=300.0)
    tau: float = number("s", 0, MAX_TAU, default=0.0)
    spread: float = number("", 0, 0.8, default=0.0)

    @property
    def beta(self) -> float:
        """The Langevin argument per tesla, at the median diameter."""
        return self.saturation * math.pi * self.diameter**3 / (6 * BOLTZMANN * self.temperature)

    @property
    def moment_per_iron(self) -> float:
        """Saturation moment in A m^2 per kg of iron."""
        return self.saturation / IRON_PER_CORE_VOLUME

    def cores(self) -> tuple[Array, Array]:
        """The size distribution as a quadrature rule: beta in 1/T, and shares of the iron."""
        count = 3 + math.ceil(30 * self.spread) if self.spread else 1
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        return self.beta * np.exp(3 * self.spread * nodes), weights / weights.sum()
