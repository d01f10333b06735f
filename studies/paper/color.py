"""The colour simulation: six squares of different tau, on the three trajectories."""

import numpy as np

from phantoms import Phantom, six_squares
from scanner import LineByLine, Piecewise, Triangle
from studies import Study, StudyResult
from studies.paper.findings import SEED, Comparison, Findings, Setup
from studies.paper.regions import pick, region_bars, region_table, side_by_side
from studies.report.tables import Table

FOV = (0.05, 0, 0.06)
TRAJECTORIES = {
    "piecewise": Piecewise(FOV, points=(100, 1, 100), dwell=0.01),
    "lines": LineByLine(FOV, lines=(100, 1), slew_rate=2),
    "triangle": Triangle(FOV, slew_x=1, slew_z=0.01),
}
QUICK = {
    "piecewise": Piecewise(FOV, points=(25, 1, 50), dwell=0.01),
    "lines": LineByLine(FOV, lines=(25, 1), slew_rate=4),
    "triangle": Triangle(FOV, slew_x=8, slew_z=0.16),
}
PUBLISHED = {"piecewise": 3.4, "lines": 3.0, "triangle": 1.1}
PITCHES = (8e-3, 10e-3, 14e-3)


def run(setup: Setup) -> Findings:
    study = Study(
        phantoms={"six squares": six_squares()},
        trajectories=QUICK if setup.quick else TRAJECTORIES,
        methods={"paper": {"method": "wls", "imaging": "paper"}, "fit": "fit"},
        seed=SEED,
    )
    result = setup.run(study)

    layouts = {
        f"{1e3 * pitch:g} mm": _closer(pitch) for pitch in PITCHES[: 1 if setup.quick else None]
    }
    crowded = setup.run(
        Study(phantoms=layouts, trajectories=study.trajectories["lines"], methods="wls")
    )

    return Findings(
        title="Colour simulation on three trajectories",
        summary="Six 2 × 2 mm squares with a tau from 2 to 4 µs, in 5 × 6 cm, with no noise. The "
        "paper's method is WLS-TAURUS, with PCI or HD-X for the image.",
        comparisons=[
            Comparison(
                f"Mean error, {name} (%)",
                value,
                _error(result, trajectory=name, method="paper"),
                _error(result, trajectory=name, method="fit"),
            )
            for name, value in PUBLISHED.items()
        ],
        tables=[
            Table(
                "The same squares closer together, on lines",
                ["Pitch", "Mean error, WLS (%)"],
                [[name, _error(crowded, phantom=name)] for name in layouts],
            )
        ],
        notes=[
            "The error is that of each square's mean tau, averaged over the squares.",
            "The paper does not give its layout, and that alone could explain its larger errors. "
            "The PSF's tails fall only as 1 / r, so each square's tau is pulled towards its "
            "neighbours'. Ours lie 20 to 25 mm apart; the second table moves them closer.",
            "The paper puts the ranking of its trajectories down to their density. All three "
            "leave mean gaps far under one PSF width, where the density study "
            "finds that density no longer matters. Ours differ by hundredths of a per cent.",
        ],
        figures=[
            ("Colour overlays, on one scale.", side_by_side(result, (2e-6, 4e-6), 50, (-30, 30))),
            ("Mean and standard deviation over each square.", region_bars(result, relative=True)),
        ],
        data=region_table(result),
        studies=[result, crowded],
    )


def _closer(pitch: float) -> Phantom:
    """The six squares with `pitch` m between neighbours."""
    squares = (
        Phantom(parts=[part]).moved(pitch * np.sign(center) * [0.5, 0, 1] - center)
        for part in six_squares().parts
        for center in [np.array(part.shape.center)]
    )
    return sum(squares, Phantom())


def _error(result: StudyResult, **keys: str) -> float:
    shares = [abs(row["tau_bias"]) / row["tau_true"] for row in pick(result, **keys)]
    return 100 * float(np.mean(shares or np.nan))
