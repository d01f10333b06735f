"""The Monte Carlo study of noise, over the SNR and the slew rate."""

import math

import attrs
import numpy as np
from matplotlib.figure import Figure

from phantoms import Particle
from scanner import Noise, Taurus, mirror_symmetry, tau_bound
from studies.paper.findings import COLORS, LABELS, SEED, Comparison, Findings, Setup, label, panels
from studies.paper.point import (
    MIDDLE,
    SCANNER,
    TAU,
    mean_error,
    noisy_taus,
    point_scan,
    point_source,
    ramp,
    trials_at,
)
from studies.report.tables import Table
from twin import Twin

METHODS = ("taurus", "wls", "fit")
PUBLISHED = {("taurus", 2): 37.0, ("wls", 2): 21.0, ("taurus", 20): 5.5, ("wls", 20): 5.0}


def run(setup: Setup) -> Findings:
    snrs = [1, 2, 3, 5, 10, 20] if setup.quick else list(range(1, 21))
    slews = [0, 10, 20] if setup.quick else [0, 5, 10, 15, 20]
    trials = [trials_at(snr, quick=setup.quick) for snr in snrs]
    scans = [point_scan(slew) for slew in slews]
    errors, biases = np.empty((2, len(METHODS), len(slews), len(snrs)))
    done = 0
    for i, k in np.ndindex(errors.shape[1:]):
        setup.progress(done, len(slews) * sum(trials))
        taus = noisy_taus(scans[i], snrs[k], trials[k], METHODS, [SEED, slews[i], snrs[k]])
        errors[:, i, k], biases[:, i, k] = mean_error(taus), 100 * (np.nanmean(taus, 1) / TAU - 1)
        done += trials[k]
    # For an unbiased Gaussian estimate, the mean absolute error is sqrt(2 / pi) standard errors.
    bound = 100 * math.sqrt(2 / math.pi) * tau_bound(Particle(tau=TAU), snr=1) / TAU
    bands = [Taurus(band=60e3), Taurus(band=SCANNER.receiver.sample_rate / 2)]
    narrow, wide = mean_error(noisy_taus(scans[-1], 2, trials[-1], bands, [SEED]))

    maps, grid = panels(1, 3, sharey=True)
    lines, (error_axes, bias_axes) = panels(1, 2)
    for axes, method, error, bias in zip(grid, METHODS, errors, biases, strict=True):
        mesh = axes.pcolormesh(snrs, slews, error, norm="log", vmin=1, vmax=100, cmap="magma_r")
        label(axes, LABELS[method], "SNR", "Slew along z (T/s)")
        axes.set(xticks=[1, 5, 10, 15, 20], yticks=slews)
        axes.label_outer()
        error_axes.loglog(snrs, error[-1], "o-", ms=3, color=COLORS[method], label=LABELS[method])
        bias_axes.semilogx(snrs, bias[-1], "o-", ms=3, color=COLORS[method])
    maps.colorbar(mesh, ax=grid, label="Mean absolute error (%)", format="{x:g}")
    error_axes.plot(snrs, bound / np.array(snrs), ":", color="0.4", label="bound, one period")
    for (method, snr), value in PUBLISHED.items():
        error_axes.plot(snr, value, "x", color=COLORS[method], label="published" * (value == 21))
    label(error_axes, "At 20 T/s", "SNR", "Mean absolute error (%)", legend=True)
    label(bias_axes, "Bias at 20 T/s", "SNR", "Mean error (%)")
    for axes in (error_axes, bias_axes):
        axes.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    error_axes.set_yticks([2, 5, 10, 20, 50, 100], ["2", "5", "10", "20", "50", "100"])
    error_axes.minorticks_off()

    at_top = {m: dict(zip(snrs, e[-1], strict=True)) for m, e in zip(METHODS, errors, strict=True)}
    return Findings(
        title="Error under noise",
        summary="A point source with a tau of 3 µs, one period, white noise. Errors are mean "
        f"absolute errors over {trials[0]:,} trials up to an SNR of 5, and {trials[-1]:,} above.",
        comparisons=[
            Comparison(
                f"{LABELS[method]} error, SNR {snr}, 20 T/s (%)",
                value,
                at_top[method][snr],
                at_top["fit"][snr],
            )
            for (method, snr), value in PUBLISHED.items()
        ],
        notes=[
            f"No unbiased estimate from one period can do better than {bound:.1f} % / SNR, which "
            f"is {bound / 2:.0f} % at an SNR of 2 (the Cramér-Rao bound, at rest). The paper's "
            "21 % is below that, so its noise or its averaging must differ from its text.",
            "The paper's sums run over all frequencies. Taken so, WLS-TAURUS has an error of "
            f"{wide:.0f} % at an SNR of 2, since bins of pure noise pull it to zero. We stop at "
            f"120 kHz, the low-pass of its experiments; 60 kHz would give {narrow:.0f} %.",
            "In our band WLS-TAURUS leads TAURUS at an SNR of 3 to 10, but not at 2, where noise "
            "biases both alike.",
            "At an SNR of 20 our errors are lower, because they start from a lower error without "
            "noise. As in the paper, the slew rate hardly matters.",
            "Every estimator is given one period here. In a longer scan the fit also uses each "
            "period's neighbours, and its maps pool signals, which removes the bias.",
        ],
        figures=[
            ("The error over the SNR and the slew rate.", maps),
            ("The error and the bias. A bias stays however many estimates are averaged.", lines),
            ("Tau(f) of one noisy period at 20 T/s, after the correction.", _spectra()),
        ],
        data=Table(
            "Errors",
            ["method", "slew z (T/s)", "SNR", "trials", "error (%)", "bias (%)"],
            [
                [METHODS[m], slews[i], snrs[k], trials[k], errors[m, i, k], biases[m, i, k]]
                for m, i, k in np.ndindex(errors.shape)
            ],
        ),
        settings=[("Scanner", SCANNER), ("Phantom", point_source()), ("Estimator", Taurus())],
    )


def _spectra() -> Figure:
    figure, grid = panels(1, 4, sharey=True)
    figure.set_size_inches(10.3, 2.6)
    clean = mirror_symmetry(point_scan(20), MIDDLE)
    for axes, snr in zip(grid, (2, 5, 10, 20), strict=True):
        scanner = attrs.evolve(SCANNER, noise=Noise(snr=snr), backend=Twin(point_source(), SEED))
        noisy = mirror_symmetry(scanner.acquire(ramp(20)), MIDDLE)
        axes.plot(clean.frequencies / 1e3, 1e6 * clean.tau_spectrum, color="0.7", label="no noise")
        axes.plot(noisy.frequencies / 1e3, 1e6 * noisy.tau_spectrum, color=COLORS["wls"], lw=1)
        axes.set(xlim=(15, 120), ylim=(-3, 9))
        label(axes, f"SNR {snr}", "Frequency (kHz)", "τ (µs)", legend=snr == 20)
        axes.label_outer()
    return figure
