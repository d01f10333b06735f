"""The error over the slew rates along z and x."""

import numpy as np

from scanner import Taurus
from studies.paper.findings import COLORS, Comparison, Findings, Setup, label, panels
from studies.paper.point import SCANNER, percent_error, point_scan, point_source
from studies.report.tables import Table

METHODS: dict[str, str | Taurus] = {
    "uncorrected": Taurus(correction="none"),
    "corrected": "wls",
    "fit": "fit",
}
STYLES = (COLORS["taurus"], COLORS["wls"], COLORS["fit"])


def run(setup: Setup) -> Findings:
    slews = np.linspace(0, 20, 3 if setup.quick else 11).tolist()
    errors = np.empty((len(METHODS), len(slews), len(slews)))  # method, slew z, slew x
    for done, (z, x) in enumerate(np.ndindex(errors.shape[1:])):
        setup.progress(done, len(slews) ** 2)
        scan = point_scan(slews[z], slews[x])
        errors[:, z, x] = [abs(percent_error(scan, method)) for method in METHODS.values()]

    maps, grid = panels(1, 3, sharey=True)
    lines, (along_z, along_x) = panels(1, 2, sharey=True)
    for axes, name, error, color in zip(grid, METHODS, errors, STYLES, strict=True):
        mesh = axes.pcolormesh(slews, slews, error, vmin=0, cmap="magma_r")
        maps.colorbar(mesh, ax=axes).ax.tick_params(labelsize=8)
        label(axes, f"Error (%), {name}", "Slew along x (T/s)", "Slew along z (T/s)")
        axes.label_outer()
        along_z.plot(slews, error[:, -1], "o-", ms=3, color=color, label=name)
        along_x.plot(slews, error[-1], "o-", ms=3, color=color)
    along_z.plot([20, 20], [37, 3.6], "x", color=COLORS["paper"], label="published")
    label(along_z, "20 T/s along x", "Slew along z (T/s)", "Error (%)", legend=True)
    label(along_x, "20 T/s along z", "Slew along x (T/s)")

    worst, added = errors.max(axis=(1, 2)), np.ptp(errors[:, -1], axis=1)
    return Findings(
        title="Error over both slew rates",
        summary="A point source with a tau of 3 µs at the centre, one period, no noise, "
        f"WLS-TAURUS, on a grid of {len(slews)} by {len(slews)} slew rates.",
        comparisons=[
            Comparison("Largest error, uncorrected (%)", 37, worst[0], None),
            Comparison("Largest error, corrected (%)", 3.6, worst[1], worst[2]),
            Comparison(
                "Change with the slew along x, at most (%)", 0.05, added[:2].max(), added[2]
            ),
        ],
        notes=[
            "As in the paper, the slew along z sets the error and that along x hardly matters. "
            "That holds for a source on the scanned line; the off-centre study moves it.",
            "Both of our errors are smaller than the paper's. The symmetry study says what is "
            "known of why.",
        ],
        figures=[
            ("Each map has its own colour scale.", maps),
            ("The same along the upper edges of the maps.", lines),
        ],
        data=Table(
            "Errors",
            ["slew z (T/s)", "slew x (T/s)", *(f"{name} (%)" for name in METHODS)],
            [[slews[z], slews[x], *errors[:, z, x]] for z, x in np.ndindex(errors.shape[1:])],
        ),
        settings=[("Scanner", SCANNER), ("Phantom", point_source()), ("Estimator", Taurus())],
    )
