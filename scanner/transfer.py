"""The frequency response of a receive chain."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from scanner.checks import SAME_ARRAY, Array, frozen_array


@attrs.frozen(kw_only=True)
class TransferFunction:
    """Output over input, sampled at `frequencies` (k,) in Hz; `values` (k,) are complex."""

    frequencies: Array = attrs.field(
        converter=frozen_array, eq=SAME_ARRAY, hash=False, repr=False, metadata={"unit": "Hz"}
    )
    values: Array = attrs.field(
        converter=lambda value: frozen_array(value, complex), eq=SAME_ARRAY, hash=False, repr=False
    )

    def __call__(self, frequencies: ArrayLike) -> Array:
        """The complex response at `frequencies` in Hz, held constant beyond its ends."""
        return np.asarray(np.interp(np.asarray(frequencies, float), self.frequencies, self.values))
