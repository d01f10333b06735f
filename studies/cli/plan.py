"""`mpitwin plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from studies.cli.options import On, Target
from studies.terminal import console, print_table

if TYPE_CHECKING:
    from scanner.planning.plan import Plan
    from scanner.planning.trajectory import Trajectory
    from scanner.scanner import Scanner
    from studies.config.load import Experiment

SettingsFile = Annotated[Path, typer.Argument(metavar="FILE", help="A TOML settings file.")]


def plan(file: SettingsFile, on: On = Target.twin) -> None:
    """Show a scan's time, size and broken limits, without running it.

    No device is opened. The exit status is 1 if a limit is broken.
    """
    from studies.config.load import load_experiment, scan_settings

    experiment = load_experiment(file)
    if experiment.study is None:
        planned = plan_on(on, experiment, *scan_settings(experiment, file))
        check_reconstruction(experiment, planned, file)
        print_plan(planned)
        broken = [str(violation) for violation in planned.violations]
    else:
        broken = _print_study(on, experiment)
    for message in broken:
        console().print(f"Broken limit: {message}")
    if broken:
        raise typer.Exit(1)
    console().print("Within all limits.")


def plan_on(
    on: Target, experiment: "Experiment", scanner: "Scanner", trajectory: "Trajectory"
) -> "Plan":
    """The plan as the back end `on` would run it, without starting that back end."""
    if on != Target.twin:
        import attrs

        from scanner.hardware.backend import Hardware

        scanner = attrs.evolve(scanner, backend=experiment.hardware or Hardware())
    return scanner.plan(trajectory)


def check_reconstruction(experiment: "Experiment", planned: "Plan", file: Path) -> None:
    """Refuse options that do not suit the scan, before it is run."""
    # A plan past its limits may be too large to lay out.
    if not experiment.reconstruction or planned.violations:
        return
    from scanner.acquisition.store import blank_scan
    from scanner.recon.reconstruct import check_options

    try:
        check_options(experiment.reconstruction, blank_scan(planned, "twin"))
    except ValueError as error:
        raise ValueError(f"{file}, [reconstruction]: {error}") from None


def print_plan(planned: "Plan") -> None:
    """Print a plan's figures."""
    summary = planned.summary()
    width = max(map(len, summary)) + 2
    for label, text in summary.items():
        console().print(f"{label:<{width}}{text}")


def _print_study(on: Target, experiment: "Experiment") -> list[str]:
    """Print one row for each scanner and trajectory that differ, and return the broken limits."""
    from studies.study.labels import label_of

    assert experiment.study is not None
    cases = experiment.study.cases()
    names = [key for key in cases[0].keys if key.startswith(("scanner", "trajectory"))]
    varied = [key for key in names if len({case.keys[key] for case in cases}) > 1] or names
    plans: dict[tuple[object, ...], tuple[str, Plan]] = {}
    total = 0.0
    for case in cases:
        settings = tuple(case.keys[key] for key in names)
        if settings not in plans:
            planned = plan_on(on, experiment, case.scanner, case.trajectory)
            plans[settings] = label_of(case.keys, varied), planned
        total += plans[settings][1].total_time
    columns = ("Active time", "Total time", "Data size")
    rows = [(label, *map(one.summary().__getitem__, columns)) for label, one in plans.values()]
    print_table(("Scan", *columns), rows)
    methods = len(experiment.study.methods)
    console().print(
        f"Cases: {len(cases):,}. Scans: {len(cases) // methods:,}, "
        f"which take {total / methods:,.1f} s on a scanner."
    )
    return [f"{label}: {broken}" for label, one in plans.values() for broken in one.violations]
