"""Solid models in STL files, cut into voxels."""

import math
import re
from pathlib import Path

import numpy as np

from phantoms.checks import MAX_LENGTH, Array
from phantoms.shapes import MAX_VOXELS

MAX_BYTES = 500_000_000
_DEFAULT_VOXELS = 100  # along the solid's longest side
_SAMPLES = 30_000_000  # points tested in all, to find how full each voxel is
_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


def read_triangles(path: Path) -> Array:
    """The corners (n, 3, 3) in a binary or text STL file, in its own unit.

    VTK's reader is not used, as it takes a file that is cut short for a smaller model.
    """
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} takes {size / 1e6:,.0f} MB, but the limit is {MAX_BYTES / 1e6:,.0f} MB; "
            "export it with fewer triangles"
        )
    data = path.read_bytes()
    corners = np.empty(0)
    if size == _HEADER + _FACET.itemsize * int.from_bytes(data[80:_HEADER], "little"):
        corners = np.frombuffer(data, _FACET, offset=_HEADER)["corners"].astype(float)
    elif b"endsolid" in (text := data.replace(b"\0", b"").lower())[-1000:]:
        # With the zeros gone UTF-16 reads as ASCII, and a comma here can only be a decimal mark.
        number = rb"\s+([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
        found = re.findall(b"vertex" + 3 * number + rb"\s", text.replace(b",", b"."))
        if len(found) == 3 * text.count(b"endloop"):
            corners = np.array(found, float)
    if not corners.size or not np.isfinite(corners).all():
        raise ValueError(f"{path} is cut short, damaged or not an STL file; export it again")
    return corners.reshape(-1, 3, 3)


def voxelize(path: Path, triangles: Array, voxel_size: Array | None) -> tuple[Array, Array, Array]:
    """Cut the solid within `triangles`, (n, 3, 3) in m, into voxels that just fill its bounds.

    Returns:
        How full each voxel is, (nx, ny, nz); their size, at most `voxel_size`; and their middle.
    """
    import pyvista

    low, high = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    extent = high - low
    if not 0 < extent.min() <= extent.max() <= MAX_LENGTH:
        raise ValueError(
            f"{path} measures {' x '.join(f'{side:g}' for side in extent)} m, but must be a solid "
            f"of at most {MAX_LENGTH:g} m; check length_unit"
        )
    wanted = extent.max() / _DEFAULT_VOXELS if voxel_size is None else voxel_size
    counts = np.maximum(np.ceil(extent / np.maximum(wanted, 1e-12) - 1e-4), 1)
    if counts.prod() > MAX_VOXELS:
        raise ValueError(
            f"{path} needs {counts.prod():.3g} voxels, but the limit is {MAX_VOXELS:,}; "
            "give a larger voxel_size"
        )
    shape = counts.astype(int)
    fine = min(max(int((_SAMPLES / math.prod(shape)) ** (1 / 3)), 1), 6)
    # In units of the test points' spacing, VTK's fixed tolerances suit a solid of any size.
    corners = (triangles.reshape(-1, 3) - low) / extent * (fine * shape) - 0.5
    faces = np.arange(len(corners)).reshape(-1, 3)
    surface = pyvista.PolyData.from_regular_faces(corners, faces).clean(
        tolerance=1e-7, absolute=False
    )
    holes = surface.extract_feature_edges(
        boundary_edges=True, non_manifold_edges=False, feature_edges=False, manifold_edges=False
    )
    if holes.n_cells:
        raise ValueError(
            f"{path} has {holes.n_cells} open edges, but must be a closed surface to have an "
            "inside; fill its holes and export it again"
        )
    points = pyvista.ImageData(dimensions=fine * shape)
    inside = np.asarray(surface.voxelize_binary_mask(reference_volume=points)["mask"])
    nx, ny, nz = shape
    filled = inside.reshape(nz, fine, ny, fine, nx, fine).sum(axis=(1, 3, 5), dtype=np.uint8)
    return filled.T / fine**3, extent / shape, (low + high) / 2
