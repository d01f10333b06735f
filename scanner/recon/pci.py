"""PCI and HD-X, after Kurt et al.: one value for each centre, deconvolved along z."""

import numpy as np
from scipy.linalg import solveh_banded

from scanner.checks import Array
from scanner.recon.grid import Grid
from scanner.recon.gridding import (
    grid_lines,
    grid_scattered,
    kaiser_bessel,
    lucy_richardson,
)
from scanner.recon.harmonics import Harmonics


def center_image(harmonics: Harmonics, grid: Grid, kernel_gaps: float) -> Array:
    """The image on `grid`, taken to be zero past both ends of each line; NaN where not scanned.

    PCI samples the signal as the field-free point crosses the centre. That equals the alternating
    sum of the odd harmonics, which HD-X cuts short, so the two differ only in `harmonics`.
    """
    crossings = harmonics.synthesis(np.array([1.5, 0.5]) * np.pi) @ np.array(
        [0.5, -0.5], np.float32
    )
    raw = np.empty(len(grid.centers))
    for block, values in harmonics.map(lambda _, values: values @ crossings):
        raw[block] = values
    if grid.on_lines:
        return _deconvolve(grid_lines(grid, raw), grid)
    width = kernel_gaps * grid.coverage.gap
    image = _deconvolve(grid_scattered(grid, raw, width), grid)
    return lucy_richardson(image, kaiser_bessel(grid, width))


def _deconvolve(raw: Array, grid: Grid) -> Array:
    """Invert delta - g on the scanned pixels of each column, g being the semicircle."""
    ratio = grid.step[2] / grid.swing
    # Integrated over each pixel, so that it sums to exactly 1.
    edges = np.minimum((np.arange(int(1 / ratio) + 3) - 0.5) * ratio, 1)
    semicircle = np.diff(edges * np.sqrt(1 - edges**2) + np.arcsin(edges)) / np.pi
    columns = raw.reshape(-1, raw.shape[2])
    scanned = np.isfinite(columns)
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(scanned.any(axis=1)):
        alike.setdefault(scanned[column].tobytes(), []).append(int(column))
    image = np.full(columns.shape, np.nan)
    for members in alike.values():
        inside = scanned[members[0]]
        padded = np.r_[inside, np.zeros(len(semicircle), bool)]
        pairs = inside & np.lib.stride_tricks.sliding_window_view(padded, len(inside))[:-1]
        bands = -semicircle[:, None] * pairs
        bands[0] += 1
        solution = solveh_banded(bands, np.nan_to_num(columns[members]).T, lower=True).T
        image[members] = np.where(inside, solution, np.nan)
    return image.reshape(raw.shape)
