"""The [reconstruction] table: the keyword arguments of `reconstruct`."""

from typing import Any

from scanner.recon.estimate import METHODS
from scanner.recon.intensity import IMAGING
from scanner.recon.preprocess import Preprocessing
from scanner.recon.reconstruct import reconstruct
from scanner.recon.taurus import Taurus
from studies.config.entry import Entry
from studies.config.parts import read_part
from studies.config.values import read_arguments, read_plain

UNITS = {"pool_width": "m", "pixel_size": "m", "threshold": "", "max_error": "", "kernel_gaps": ""}


def read_reconstruction(entry: Entry) -> dict[str, Any]:
    """An estimator's name, or a table of options."""
    if not isinstance(entry.value, dict):
        return {"method": entry.choice(METHODS)}
    return read_arguments(entry, reconstruct, _read_option, ["scan", "progress"], [])


def _read_option(entry: Entry, hint: Any) -> Any:
    key = str(entry.keys[-1])
    if key == "method":
        return read_part(entry, Taurus) if isinstance(entry.value, dict) else entry.choice(METHODS)
    if key == "imaging":
        return entry.choice(IMAGING)
    if key == "preprocessing":
        return read_part(entry, Preprocessing)
    return read_plain(entry, hint, UNITS.get(key))
