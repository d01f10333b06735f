"""The paper's open question: how density sets the tau map, at equal total time and noise."""

import itertools

import attrs
import numpy as np

from phantoms import Particle, Phantom
from scanner import Noise, Scanner
from studies import Study
from studies.paper.findings import COLORS, SEED, Findings, Setup, label, panels
from studies.paper.regions import pick, region_table
from studies.report.tables import Table
from studies.study.families import Family
from studies.study.summary import mean, relative_error

SCANNER = Scanner.preset("ideal")
FOV, TOTAL_TIME = (0.024, 0, 0.048), 1.0
# In volts, since an SNR is relative to each scan's own peak, and a sparse scan may miss the peak.
NOISE_VOLTS = 0.5e-6
MEAN_GAPS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.18, 0.125)
MARKERS = {"piecewise": "s:", "lines": "o-", "triangle": "^--"}
# A grid may hit or miss a source by luck, so the phantom is also moved off it.
SHIFTS = ((0, 0, 0), (1.3e-3, 0, -1.7e-3), (-2.1e-3, 0, 0.8e-3), (2.9e-3, 0, 2.4e-3))


def four_squares() -> Phantom:
    """Squares like the paper's, but with neighbours along x only two PSF widths apart."""
    centers = itertools.product((-4.5e-3, 4.5e-3), (0,), (-9e-3, 9e-3))
    squares = (
        Phantom.box(center, (2e-3, 0, 2e-3), Particle(tau=tau / 1e6), 1e-9, name=f"{tau:g} µs")
        for center, tau in zip(centers, (2.0, 3.5, 4.0, 2.5), strict=True)
    )
    return sum(squares, Phantom())


def run(setup: Setup) -> Findings:
    gaps, shifts = (MEAN_GAPS[:5:2], SHIFTS[1:2]) if setup.quick else (MEAN_GAPS, SHIFTS)
    time = TOTAL_TIME / 4 if setup.quick else TOTAL_TIME
    families = (
        Family(kind=kind, scanner=SCANNER, fov=FOV, mean_gap=gap)
        for kind in MARKERS
        for gap in gaps
    )
    trajectories = {f"{f.kind} {f.mean_gap:g}": path for f in families if (path := f.lasting(time))}
    study = Study(
        phantoms={f"place {n}": four_squares().moved(shift) for n, shift in enumerate(shifts, 1)},
        noise=Noise(volts=NOISE_VOLTS),
        trajectories=trajectories,
        methods=["wls", "fit"],
        repeats=1 if setup.quick else 2,
        seed=SEED,
    )
    noisy = setup.run(study)
    clean = setup.run(attrs.evolve(study, noise=None, methods="fit", repeats=1))

    curves = {
        "WLS": (noisy, "wls"),
        "fit": (noisy, "fit"),
        "fit, no noise": (clean, "fit"),
    }
    rows = []
    for name in trajectories:
        some = [pick(result, trajectory=name, method=method) for result, method in curves.values()]
        plan = [mean(some[0], key) for key in ("mean_gap", "largest_gap", "total_time")]
        rows.append([name.split()[0], *plan, *(100 * relative_error(item) for item in some)])

    figure, grid = panels(1, 3, sharex=True, sharey=True)
    best = []
    for kind, marker in MARKERS.items():
        gap, _, _, *errors = np.array([row[1:] for row in rows if row[0] == kind]).T
        for axes, error, (_, method) in zip(grid, errors, curves.values(), strict=True):
            axes.plot(gap, error, marker, ms=4, color=COLORS[method], label=kind)
        best.append(f"{errors[1].min():.2g} % for {kind} at {gap[errors[1].argmin()]:.2g}")
    for axes, title in zip(grid, curves, strict=True):
        axes.set(xlim=(0, None), ylim=(0, None))
        label(axes, title, "Mean gap (PSF widths)", "RMS error of τ (%)", legend=True)
        axes.label_outer()

    headers = ["Path", "Mean gap", "Largest gap", "Total (s)", *(f"{name} (%)" for name in curves)]
    return Findings(
        title="Trajectory density at equal time and noise",
        summary=f"Four 2 × 2 mm squares of 1 µg iron in 2.4 × 4.8 cm. Every scan takes {time:g} s, "
        f"idle moves included, with {1e6 * NOISE_VOLTS:g} µV of noise.",
        tables=[Table("Tau error by density", headers, rows)],
        notes=[
            "The gap at a place is twice its distance to the nearest tau sample, in PSF widths. "
            "A trajectory that cannot reach a density in this time within 20 T/s is left out.",
            f"The fit's least errors, each with its mean gap: {'; '.join(best)}.",
            "A sparse scan misses sources, and reads them on the PSF's tails, where neighbours "
            "mix in: that error stays without noise. In a dense scan only a floor from those "
            "tails is left, and each sample has less time, so noise grows unless it is pooled.",
            "A triangle suffers least from a wide mean gap. Its largest gaps lie at the edges and "
            "corners of the field of view, and in the middle its passes are evenly spaced.",
        ],
        figures=[("Errors over the squares' pixels, for all places and repeats.", figure)],
        data=region_table(noisy),
        studies=[noisy, clean],
    )
