"""The paper's open question: how density sets the tau map, at equal total time and noise."""

import itertools

import attrs

from phantoms import Particle, Phantom
from scanner import Noise, Scanner
from studies import Study
from studies.paper.findings import COLORS, LABELS, SEED, Findings, Setup, label, panels
from studies.paper.regions import region_table
from studies.report.tables import Table
from studies.study.families import Family
from studies.study.summary import group, mean, relative_error

SCANNER = Scanner.preset("ideal")
FOV, TOTAL_TIME = (0.024, 0, 0.048), 1.0
# In volts, since an SNR is relative to each scan's own peak, and a sparse scan may miss the peak.
NOISE = Noise(volts=0.5e-6)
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
        scanners={"ideal": attrs.evolve(SCANNER, noise=NOISE)},
        trajectories=trajectories,
        methods=["wls", "fit"],
        repeats=1 if setup.quick else 2,
        seed=SEED,
    )
    result = setup.run(study)

    groups = group(result.rows, ["trajectory", "method"])
    figure, (*by_method, image) = panels(1, 3, sharex=True)
    rows = []
    for kind, marker in MARKERS.items():
        names = [
            n for n in trajectories if n.startswith(kind) and {(n, "wls"), (n, "fit")} <= {*groups}
        ]
        fitted = [groups[name, "fit"] for name in names]
        gap = [mean(some, "mean_gap") for some in fitted]
        errors = {
            m: [100 * relative_error(groups[name, m]) for name in names] for m in study.methods
        }
        for axes, (method, error) in zip(by_method, errors.items(), strict=True):
            axes.plot(gap, error, marker, ms=4, color=COLORS[method], label=kind)
        blur = [100 * mean(some, "image_error") for some in fitted]
        image.plot(gap, blur, marker, ms=4, color="0.3", label=kind)
        largest, total = ([mean(s, key) for s in fitted] for key in ("largest_gap", "total_time"))
        covered = [100 * mean(some, "coverage") for some in fitted]
        columns = zip(gap, largest, total, *errors.values(), covered, blur, strict=True)
        rows += [[kind, *cells] for cells in columns]
    titles = [*(f"τ by {LABELS[method]}" for method in study.methods), "MPI image"]
    for axes, title in zip([*by_method, image], titles, strict=True):
        axes.set(xlim=(0, None), ylim=(0, None))
        label(axes, title, "Mean gap (PSF widths)", "RMS error (%)", legend=True)

    headers = [
        *("Trajectory", "Mean gap", "Largest gap", "Total (s)", "Tau error, WLS (%)"),
        *("Tau error, fit (%)", "Coverage, fit (%)", "Image error (%)"),
    ]
    return Findings(
        title="Trajectory density at equal time and noise",
        summary=f"Four 2 × 2 mm squares of 1 µg iron in 2.4 × 4.8 cm. Every scan takes {time:g} s, "
        f"idle moves included, with {1e6 * NOISE.volts:g} µV of noise.",
        tables=[Table("Errors by density", headers, rows)],
        notes=[
            "The gap at a place is twice its distance to the nearest tau sample, in PSF widths. "
            "A trajectory that cannot reach a density in this time within 20 T/s is left out.",
        ],
        figures=[("Errors over the squares' pixels, for all places and repeats.", figure)],
        data=region_table(result),
        studies=[result],
    )
