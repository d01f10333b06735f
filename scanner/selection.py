"""The static field that makes the field-free point."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from scanner.checks import Array, Vector, vector


@attrs.frozen(kw_only=True)
class SelectionField:
    """A selection field with its field-free point at the origin.

    Attributes:
        gradient: (dBx/dx, dBy/dy, dBz/dz) in T/m; the last is positive by convention.
    """

    gradient: Vector = vector("T/m", "non-zero", 1000, default=(-4.8, 2.4, 2.4))

    def __attrs_post_init__(self) -> None:
        if self.gradient[2] < 0:
            raise ValueError(
                f"gradient is {self.gradient} T/m, but must be positive along z; "
                "negate all three, which changes only the signal's polarity"
            )

    @property
    def is_linear(self) -> bool:
        return True

    def field(self, points: ArrayLike) -> Array:
        """B in T at `points` in m, both of shape (..., 3)."""
        return np.asarray(np.multiply(points, self.gradient))
