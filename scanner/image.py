"""The result of a reconstruction: where the tracer is, and how fast it relaxes."""

import attrs
import numpy as np

from scanner.checks import Array
from scanner.storage import FilePath

# Lightness is left to show intensity, so tau runs between two hues that colour-blind readers can
# tell apart, through a neutral grey.
TAU_COLORS = ("#2f8fff", "#7fc4e8", "#d9d9cf", "#f5c04a", "#f57a1f")


@attrs.frozen(kw_only=True, eq=False, repr=False)
class ColorImage:
    """An MPI image and its tau map, on one regular grid. Maps have shape (nx, ny, nz).

    Attributes:
        intensity: The MPI image in V s/m: coil voltage per speed of the field-free point.
        tau: Relaxation time in s; NaN where masked.
        x, y, z: Pixel centres in m, evenly spaced and rising.
        tau_error: Standard error of tau in s, or None if the estimator gives none.
        misfit: How badly one relaxation time describes the signal, or None.
        notes: What reconstruction found that a reader should know.
        source: That of the scan: "twin", "rig", "hardware" or "file".
    """

    intensity: Array
    tau: Array
    x: Array
    y: Array
    z: Array
    tau_error: Array | None = None
    misfit: Array | None = None
    notes: tuple[str, ...] = ()
    source: str = "file"

    def __attrs_post_init__(self) -> None:
        shape = (len(self.x), len(self.y), len(self.z))
        for name in ("intensity", "tau", "tau_error", "misfit"):
            values = getattr(self, name)
            if values is not None and np.shape(values) != shape:
                raise ValueError(
                    f"{name} has shape {np.shape(values)}, but the axes need {shape}; "
                    "give it as (nx, ny, nz)"
                )

    def __repr__(self) -> str:
        colored = np.isfinite(self.tau).mean()
        return f"<ColorImage from {self.source}: {self.tau.shape}, tau in {colored:.0%} of it>"

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write MDF (.mdf), NIfTI (.nii, .nii.gz) or VTK (.vti, .vtk), atomically."""
        from scanner.export import write_image

        write_image(self, path, overwrite=overwrite)

    @classmethod
    def load(cls, path: FilePath) -> "ColorImage":
        """Read an image from an MDF file."""
        from scanner.mdf.image import read_image

        return read_image(path)
