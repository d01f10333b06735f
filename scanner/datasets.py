"""Arrays from the small HDF5 files in which other programs keep measurements."""

from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from scanner.checks import Array


def _open(path: Path) -> h5py.File:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file that exists; check the name and the folder")
    try:
        return h5py.File(path, "r")
    except OSError:
        raise ValueError(f"{path} is not HDF5, or is damaged; save or copy it again") from None


def read_datasets(path: Path, names: Sequence[str], limit: int) -> list[Array]:
    """The numeric datasets `names`, each of at most `limit` values."""
    with _open(path) as file:
        datasets = [file.get(name) for name in names]
        for name, dataset in zip(names, datasets, strict=True):
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iufc":
                raise ValueError(
                    f"{path} has no numbers at /{name}, but needs /{' and /'.join(names)}; "
                    "check that it is the right file"
                )
            if not 0 < (dataset.size or 0) <= limit:
                raise ValueError(
                    f"{path}: /{name} has {dataset.size or 0:,} values, but must have from 1 to "
                    f"{limit:,}; save it again with that many"
                )
        return [np.asarray(dataset[()]) for dataset in datasets]


def read_label(path: Path, name: str, default: str) -> str:
    """The text at `name`, or `default` if there is none."""
    with _open(path) as file:
        dataset = file.get(name)
        if not isinstance(dataset, h5py.Dataset) or dataset.size != 1:
            return default
        value = np.ravel(dataset[()])[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
