"""The slew correction in parts: none, amplitude alone, time shift alone, and both."""

import numpy as np

from scanner import Taurus
from studies.paper.findings import COLORS, LABELS, Comparison, Findings, Setup, label, panels
from studies.paper.point import SCANNER, percent_error, point_scan, point_source
from studies.report.tables import Table

STYLES = {"none": "-", "amplitude": ":", "shift": "--", "full": "o-"}
PUBLISHED = {("taurus", "full"): 3.8, ("wls", "full"): 3.6, ("wls", "none"): 37.0}


def run(setup: Setup) -> Findings:
    slews = np.linspace(0, 20, 5 if setup.quick else 21)
    scans = [point_scan(slew) for slew in slews]
    fit = [abs(percent_error(scan, "fit")) for scan in scans]
    figure, grid = panels(1, 2, sharey=True)
    errors, comparisons = {}, []
    for axes, method in zip(grid, ("taurus", "wls"), strict=True):
        for correction, style in STYLES.items():
            settings = Taurus(weighted=method == "wls", correction=correction)
            error = errors[method, correction] = [abs(percent_error(s, settings)) for s in scans]
            axes.plot(slews, error, style, ms=3, color=COLORS[method], label=correction)
            comparisons.append(
                Comparison(
                    f"{LABELS[method]} error at 20 T/s, correction: {correction} (%)",
                    PUBLISHED.get((method, correction)),
                    error[-1],
                    fit[-1] if correction == "full" else None,
                )
            )
        axes.plot(slews, fit, color=COLORS["fit"], lw=1, label="fit")
        axes.set_yscale("symlog", linthresh=1)
        axes.set_yticks([0, 0.5, 1, 3, 10, 30], ["0", "0.5", "1", "3", "10", "30"])
        label(axes, LABELS[method], "Slew along z (T/s)", "Error (%)", legend=True)
        axes.label_outer()
    return Findings(
        title="The parts of the slew correction",
        summary="A point source with a tau of 3 µs at the centre, one period, no noise.",
        comparisons=comparisons,
        notes=[
            "As in the paper, the time shift does nearly all the work, and the amplitude alone "
            "almost none.",
            "Both estimators use frequencies up to 120 kHz, the low-pass of the paper's "
            "experiments. TAURUS also skips bins where its divisor is under a tenth of its "
            "largest: without that its mean has wild outliers. The paper states neither rule.",
        ],
        figures=[
            ("The scale is logarithmic above 1 %. Amplitude alone lies on top of none.", figure)
        ],
        data=Table(
            "Errors",
            ["slew z (T/s)", *(f"{method} {part} (%)" for method, part in errors), "fit (%)"],
            np.column_stack([slews, *errors.values(), fit]).tolist(),
        ),
        settings=[("Scanner", SCANNER), ("Phantom", point_source()), ("Estimator", Taurus())],
    )
