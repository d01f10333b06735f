"""What the paper does not test: a source away from the centre of the partial field of view."""

import itertools

import numpy as np

from studies.paper.findings import COLORS, LABELS, Comparison, Findings, Setup, label, panels
from studies.paper.point import SCANNER, percent_error, point_scan, point_source
from studies.report.tables import Table

TAUS = {1e-6: "-", 3e-6: "--", 6e-6: ":"}
# Each motion: its slew along z and x in T/s, and how far the source is from the line, in m.
MOTIONS = {
    "20 T/s along z": (20.0, 0.0, 0.0),
    "20 T/s along x, 2 mm aside": (0.0, 20.0, 2e-3),
    "20 T/s along both, 2 mm aside": (20.0, 20.0, 2e-3),
}
METHODS = ("wls", "fit")


def run(setup: Setup) -> Findings:
    offsets = np.linspace(-5e-3, 5e-3, 5 if setup.quick else 41)
    figure, grid = panels(2, 3, sharex=True)
    rows, comparisons = [], []
    for done, (column, (motion, (slew_z, slew_x, x))) in enumerate(
        zip(grid.T, MOTIONS.items(), strict=True)
    ):
        setup.progress(done, len(MOTIONS))
        errors = np.empty((len(METHODS), len(TAUS), len(offsets)))
        for (i, tau), (k, z) in itertools.product(enumerate(TAUS), enumerate(offsets)):
            scan = point_scan(slew_z, slew_x, point_source(tau, (x, 0, z)))
            errors[:, i, k] = [percent_error(scan, method, tau) for method in METHODS]
            rows.append([motion, tau, z, *errors[:, i, k]])
        for axes, method, curves in zip(column, METHODS, errors, strict=True):
            for (tau, style), curve in zip(TAUS.items(), curves, strict=True):
                axes.plot(
                    1e3 * offsets, curve, style, color=COLORS[method], label=f"τ = {1e6 * tau:g} µs"
                )
            title = f"{LABELS[method]}\n{motion}"
            label(axes, title, "Source from the centre, z (mm)", "Error (%)", legend=done == 0)
        wls, fit = np.abs(errors).max(axis=(1, 2))
        comparisons.append(Comparison(f"Largest error, {motion} (%)", None, wls, fit))
    return Findings(
        title="Sources off the centre",
        summary="A point source up to 5 mm from the centre of the partial field of view, with a "
        "tau of 1, 3 or 6 µs; one period, no noise. The fit also sees that period's neighbours.",
        comparisons=comparisons,
        notes=[
            "The paper's correction is one shift and one scale, worked out for the moment when "
            "the field-free point passes the centre. A source elsewhere is passed at other times "
            "and speeds, so the correction is wrong for it, and most for a short tau.",
            "The fit models the signal along the true path, sideways motion included, so it does "
            "not depend on where the source is.",
        ],
        figures=[("Signed errors. Note the scales of the two rows.", figure)],
        data=Table("Errors", ["motion", "tau (s)", "z (m)", "wls (%)", "fit (%)"], rows),
        settings=[("Scanner", SCANNER), ("Phantom, at the centre", point_source())],
    )
