"""Tau as a function of frequency, and the power spectrum, before and after the slew correction."""

import numpy as np

from scanner import Taurus, mirror_symmetry
from studies.paper.findings import COLORS, Comparison, Findings, Setup, label, panels
from studies.paper.point import MIDDLE, SCANNER, point_scan, point_source, point_tau, ramp
from studies.report.tables import Table

SLEW = 20.0


def run(setup: Setup) -> Findings:
    at_rest, moving = point_scan(0), point_scan(SLEW)
    curves = {
        "at rest": (mirror_symmetry(at_rest, MIDDLE), {"color": "0.7", "lw": 4}),
        "20 T/s, uncorrected": (
            mirror_symmetry(moving, MIDDLE, Taurus(correction="none")),
            {"color": COLORS["taurus"], "lw": 1.2},
        ),
        "20 T/s, corrected": (mirror_symmetry(moving, MIDDLE), {"color": COLORS["wls"], "lw": 1.2}),
    }
    reference, uncorrected, corrected = (half for half, _ in curves.values())
    frequencies = reference.frequencies
    odd = [np.abs(frequencies - harmonic * 10e3).argmin() for harmonic in range(3, 12, 2)]

    figure, (left, right) = panels(1, 2)
    for name, (half, style) in curves.items():
        left.plot(frequencies / 1e3, 1e6 * half.tau_spectrum, alpha=0.35, **style)
        left.plot(frequencies[odd] / 1e3, 1e6 * half.tau_spectrum[odd], "o", color=style["color"])
        right.plot(frequencies / 1e3, half.power, label=name, **style)
    left.set(xlim=(15, 120), ylim=(0, 5))
    label(left, "τ(f)", "Frequency (kHz)", "τ (µs)")
    label(right, "Power of the positive half", "Frequency (kHz)", "Share of peak", legend=True)

    fit = 1e6 * point_tau(moving, "fit")
    comparisons = [
        Comparison("Tau at rest (µs)", None, 1e6 * reference.tau, 1e6 * point_tau(at_rest, "fit"))
    ]
    for frequency in (30e3, 90e3):
        near = np.abs(frequencies - frequency).argmin()
        where = f"Tau(f) near {frequency / 1e3:g} kHz, 20 T/s"
        comparisons += [
            Comparison(f"{where}, corrected (µs)", None, 1e6 * corrected.tau_spectrum[near], fit),
            Comparison(
                f"{where}, uncorrected (µs)", None, 1e6 * uncorrected.tau_spectrum[near], None
            ),
        ]
    mismatch = 100 * np.abs(corrected.power - reference.power).max()
    return Findings(
        title="Tau(f) and the power spectrum",
        summary="A point source with a tau of 3 µs, one period, no noise, 6 replications.",
        comparisons=comparisons,
        notes=[
            "The paper gives curves and no numbers. As there, the corrected tau(f) follows the one "
            "at rest, and the uncorrected one falls further below it as the frequency rises.",
            f"The corrected power spectrum is within {mismatch:.2g} % of the peak of that at rest.",
            "The ripple lies between the harmonics, where there is little power, so it has little "
            "weight. The fit has no spectrum: it gives one tau for all frequencies.",
        ],
        figures=[
            ("The real part of tau(f), with dots at the odd harmonics, and the power.", figure)
        ],
        data=Table(
            "Spectra",
            ["frequency (Hz)", *(f"tau {n} (s)" for n in curves), *(f"power {n}" for n in curves)],
            np.column_stack(
                [frequencies]
                + [half.tau_spectrum for half, _ in curves.values()]
                + [half.power for half, _ in curves.values()]
            ).tolist(),
        ),
        settings=[("Scanner", SCANNER), ("Phantom", point_source()), ("Trajectory", ramp(SLEW))],
    )
