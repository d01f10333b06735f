"""Options that the commands share."""

import enum
from pathlib import Path
from typing import Annotated

import typer


class Target(enum.StrEnum):
    twin = "twin"
    rig = "rig"
    hardware = "hardware"


class Method(enum.StrEnum):
    fit = "fit"
    wls = "wls"
    taurus = "taurus"


SettingsFile = Annotated[Path, typer.Argument(metavar="FILE", help="A TOML settings file.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder to write into.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]
On = Annotated[
    Target, typer.Option("--on", help="The twin, the emulated devices, or the real ones.")
]
Estimator = Annotated[Method, typer.Option("--method", help="The tau estimator.")]
