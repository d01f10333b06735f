"""The error against the number of replications, without noise and at an SNR of 10 and 2."""

import itertools

import numpy as np

from scanner import Taurus
from studies.paper.findings import COLORS, LABELS, SEED, Comparison, Findings, Setup, label, panels
from studies.paper.point import (
    SCANNER,
    mean_error,
    noisy_taus,
    point_scan,
    point_source,
    ramp,
    trials_at,
)
from studies.report.tables import Table

SLEW = 20.0
REPLICATIONS = range(11)
LEVELS = {"no noise": np.inf, "SNR 10": 10.0, "SNR 2": 2.0}
PUBLISHED = {"no noise": (3.8, 3.6), "SNR 10": (None, None), "SNR 2": (37.0, 21.0)}


def run(setup: Setup) -> Findings:
    scan = point_scan(SLEW)
    pairs = itertools.product((False, True), REPLICATIONS)
    methods = [Taurus(weighted=weighted, replications=count) for weighted, count in pairs]
    figure, grid = panels(1, 3)
    comparisons, rows, drift = [], [], 0.0
    for done, (axes, (name, snr)) in enumerate(zip(grid, LEVELS.items(), strict=True)):
        setup.progress(done, len(LEVELS))
        trials = trials_at(snr, quick=setup.quick)
        *errors, fit = mean_error(noisy_taus(scan, snr, trials, [*methods, "fit"], [SEED, done]))
        curves = zip(("taurus", "wls"), np.reshape(errors, (2, -1)), PUBLISHED[name], strict=True)
        for method, curve, published in curves:
            axes.plot(REPLICATIONS, curve, "o-", ms=3, color=COLORS[method], label=LABELS[method])
            quantity = f"{LABELS[method]} error, 6 replications, {name} (%)"
            comparisons.append(Comparison(quantity, published, curve[6], fit))
            rows += [[name, trials, method, n, float(curve[n])] for n in REPLICATIONS]
            drift = max(drift, np.ptp(curve[6:]))
        axes.axhline(fit, color=COLORS["fit"], ls="--", label="fit")
        axes.set_ylim(0)
        label(axes, name, "Replications", "Mean absolute error (%)", legend=done == 0)
    return Findings(
        title="Error against the number of replications",
        summary="A point source with a tau of 3 µs, one period at 20 T/s.",
        comparisons=comparisons,
        notes=[
            "The paper finds that the error settles above 5 replications. From 6 to 10, ours moves "
            f"by at most {drift:.2g} percentage points.",
            "The paper's text leaves the extension open. Here each half is extended by whole "
            "corrected periods, which gives a frequency step of 2 f / (2 N + 1). The fit does not "
            "replicate.",
            "The symmetry study looks into the difference without noise, and the noise study that "
            "at an SNR of 2.",
        ],
        figures=[("Every estimator sees the same noise.", figure)],
        data=Table("Errors", ["noise", "trials", "method", "replications", "error (%)"], rows),
        settings=[("Scanner", SCANNER), ("Phantom", point_source()), ("Trajectory", ramp(SLEW))],
    )
