"""The experiment: Perimag, Vivotrax and their mixture in the physical scanner."""

import math

from phantoms import three_vials
from scanner import LineByLine, Piecewise, Scanner, Triangle
from studies import Study
from studies.paper.findings import SEED, Comparison, Findings, Setup
from studies.paper.regions import pick, region_bars, region_table, side_by_side

FOV, LINE = (0.007, 0, 0.127), (0, 0, 0.127)
TOP_SPEED = 0.0381 * 2.4  # the stage's, in T/s along z
TRAJECTORIES = {
    "piecewise": Piecewise(FOV, points=(11, 1, 100), dwell=0.15),
    "lines": LineByLine(FOV, lines=(11, 1), slew_rate=TOP_SPEED),
    "triangle": Triangle(FOV, slew_x=0.061, slew_z=0.03),
}
QUICK = {
    "piecewise": Piecewise(FOV, points=(3, 1, 100), dwell=0.01),
    "lines": LineByLine(LINE, lines=(1, 1), slew_rate=TOP_SPEED),
    "triangle": Triangle(FOV, slew_x=0.18, slew_z=0.09),
}
SAMPLES = ("Perimag", "mixture", "Vivotrax")
PUBLISHED = {
    "piecewise": (2.06, 2.58, 2.83),
    "lines": (1.94, 2.51, 2.82),
    "triangle": (1.78, 2.36, 2.83),
}
SIMULATED = (
    "These scans are simulated, and the tracers' tau was taken from the paper. So they test the "
    "processing against the scanner's faults; they do not confirm the paper's values. The table "
    "of regions has the tau that was put in; for the mixture, the mean of the two by signal."
)


def run(setup: Setup) -> Findings:
    study = Study(
        phantoms={"three vials": three_vials()},
        scanners={"own": setup.scanner} if setup.scanner else {"bench": Scanner.preset("bench")},
        trajectories=QUICK if setup.quick else TRAJECTORIES,
        methods={"paper": "wls", "fit": "fit"},
        seed=SEED,
    )
    result = setup.run(study)

    def tau(trajectory: str, method: str, sample: str) -> float:
        rows = pick(result, trajectory=trajectory, method=method, region=sample)
        return 1e6 * float(rows[0]["tau_mean"]) if rows else math.nan

    return Findings(
        title="Three vials in the physical scanner",
        summary="Vials of Perimag, a mixture and Vivotrax at z = 0, 23 and 46 mm, and a marker at "
        "−46 mm, in 0.7 × 12.7 cm on the bench scanner.",
        comparisons=[
            Comparison(
                f"{sample}, {name} (µs)",
                value,
                tau(name, "paper", sample),
                tau(name, "fit", sample),
            )
            for name, values in PUBLISHED.items()
            for sample, value in zip(SAMPLES, values, strict=True)
        ],
        notes=[
            *([] if setup.on == "hardware" else [SIMULATED]),
            "The paper's Perimag differs by 14 % between trajectories, which it puts down to "
            "density. A simulated tracer has one tau, and shows no such difference.",
            "Tau is the mean over the vial's own pixels; the paper takes those above half of the "
            "vial's peak.",
            "The paper's method here is WLS-TAURUS on the default image, which only sets the mask. "
            "The triangle's passes are wider apart than the PSF, which is too sparse for HD-X.",
            "The paper's triangle is said to take 19.8 s, but its 0.03 T/s covers 127 mm in "
            "10.2 s. We keep the slew rate.",
        ],
        figures=[
            (
                "Overlays on one scale, without the marker.",
                side_by_side(result, (1.7e-6, 3e-6), 7, (-13, 60)),
            ),
            ("Mean and standard deviation over each vial.", region_bars(result, relative=False)),
        ],
        data=region_table(result),
        studies=[result],
    )
