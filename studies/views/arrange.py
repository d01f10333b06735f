"""Sorts what a user passes into panels."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs

from phantoms.phantom import Phantom
from scanner.image import ColorImage
from scanner.plan import Plan
from scanner.recon.reconstruct import reconstruct
from scanner.scan import Scan
from scanner.scanner import Scanner
from scanner.trajectory import Trajectory
from studies.config.load import Experiment
from studies.study.result import StudyResult
from twin.replay import stored_setup

MAX_PANELS = 12
_SOURCES = {"twin": " (twin)", "rig": " (emulated rig)", "hardware": " (hardware)"}


@attrs.frozen(eq=False)
class Panel:
    """What one view holds. Every part may be missing; `raw` is a scan that is to be its image."""

    title: str
    scanner: Scanner | None = None
    phantom: Phantom | None = None
    trajectory: Trajectory | None = None
    scan: Scan | None = None
    image: ColorImage | None = None
    raw: Scan | None = None


def arrange(things: Iterable[Any]) -> list[Panel]:
    """Panels for `things`. A scan is reconstructed unless an image comes with it."""
    panels = list(_group(things, ""))
    if not panels:
        raise ValueError("there is nothing to show; pass a phantom, trajectory, scan or image")
    if len(panels) > MAX_PANELS:
        raise ValueError(
            f"this view needs {len(panels)} panels, but the limit is {MAX_PANELS}; "
            "show fewer things at a time (a scan takes two panels)"
        )
    return [panel for panel in map(_reconstructed, panels) if panel is not None]


def flatten(things: Iterable[Any]) -> Iterator[Any]:
    """`things`, with lists, plans and experiments taken apart."""
    for thing in things:
        if isinstance(thing, list | tuple):
            yield from flatten(thing)
        elif isinstance(thing, Plan):
            yield from (thing.scanner, thing.trajectory)
        elif isinstance(thing, Experiment):
            parts = (thing.scanner, thing.phantom, thing.trajectory)
            yield from (part for part in parts if part is not None)
        elif isinstance(
            thing, Scanner | Phantom | Trajectory | Scan | ColorImage | StudyResult | Mapping
        ):
            yield thing
        else:
            raise ValueError(
                f"show was given a {type(thing).__name__}, but takes a Scanner, Phantom, "
                "Trajectory, Plan, Scan, ColorImage or StudyResult, or a dict that names them; "
                "open a file with Scan.load, ColorImage.load or load_experiment first"
            )


def _group(things: Iterable[Any], name: str, shared: Iterable[Any] = ()) -> Iterator[Panel]:
    """Panels for things that belong together. `shared` fills the gaps in their set-up."""
    flat = list(flatten(things))

    def every(kind: type, among: Iterable[Any] = flat) -> list[Any]:
        return [thing for thing in among if isinstance(thing, kind)]

    scanners, phantoms, paths = every(Scanner), every(Phantom), every(Trajectory)
    scans, images = every(Scan), every(ColorImage)
    named = [(str(key), value) for names in every(Mapping) for key, value in names.items()]
    inner = [
        p for key, value in named for p in _group([value], key, [*scanners, *phantoms, *paths])
    ]
    if any(panel.trajectory or panel.scanner for panel in inner) and not (scans or images):
        scanners, phantoms, paths = [], [], []  # they are drawn in the named set-ups

    panels = []
    if scans:
        scanners, phantoms = scanners or every(Scanner, shared), phantoms or every(Phantom, shared)
        for index, scan in enumerate(scans):
            given = (_nth(items, index) for items in (scanners, phantoms, paths))
            panels += _scan_panels(scan, *given, wants_image=not images)
    elif phantoms or paths or (scanners and not images):
        scanners, phantoms = scanners or every(Scanner, shared), phantoms or every(Phantom, shared)
        paths = paths or every(Trajectory, shared)
        for index in range(max(len(scanners), len(phantoms), len(paths))):
            scanner, phantom, path = (_nth(items, index) for items in (scanners, phantoms, paths))
            title = "Truth" if phantom and (images or inner) else "Set-up"
            title = type(path).__name__.replace("LineByLine", "Line by line") if path else title
            panels.append(Panel(title, scanner, phantom or _sample_of(scanner), path))
    alone = None if panels else _nth(scanners, 0)
    panels += [Panel(_image_title(image.source), alone, image=image) for image in images]
    panels += [panel for result in every(StudyResult) for panel in _study_panels(result)]
    yield from _titled(panels, name)
    yield from inner


def _nth(items: list[Any], index: int) -> Any:
    """The last one serves for all that follow, so that one phantom goes with many paths."""
    return items[min(index, len(items) - 1)] if items else None


def _sample_of(scanner: Scanner | None) -> Phantom | None:
    return getattr(scanner and scanner.backend, "phantom", None)


def _image_title(source: str) -> str:
    return f"Reconstruction{_SOURCES.get(source, '')}"


def _titled(panels: list[Panel], name: str) -> Iterator[Panel]:
    titles = [panel.title for panel in panels]
    for index, panel in enumerate(panels):
        title = panel.title
        if titles.count(title) > 1:
            title += f" {titles[: index + 1].count(title)}"
        if name:
            title = f"{name}: {title}" if len(panels) > 1 else name
        yield attrs.evolve(panel, title=title)


def _scan_panels(
    scan: Scan,
    scanner: Scanner | None,
    phantom: Phantom | None,
    trajectory: Trajectory | None,
    *,
    wants_image: bool,
) -> Iterator[Panel]:
    stored = stored_setup(scan)
    yield Panel(
        f"Scan{_SOURCES.get(scan.source, '')}",
        scanner or stored.scanner,
        phantom or _sample_of(scanner) or stored.phantom,
        trajectory or stored.trajectory,
        scan,
    )
    if wants_image:
        yield Panel(_image_title(scan.source), raw=scan)


def _reconstructed(panel: Panel) -> Panel | None:
    if panel.raw is None:
        return panel
    try:
        return attrs.evolve(panel, image=reconstruct(panel.raw), raw=None)
    except ValueError as error:
        warnings.warn(f"the scan is shown without an image, since {error}", stacklevel=2)
        return None


def _study_panels(result: StudyResult) -> list[Panel]:
    cases = [case for case in result.cases if case.repeat == 0]
    if not cases:
        raise ValueError(
            f"the study {result.name!r} has no finished case to show; see its `failures`"
        )
    one_truth = all(case.phantom == cases[0].phantom for case in cases)
    panels = [Panel("Truth", phantom=cases[0].phantom)] if one_truth and cases[0].phantom else []
    room = MAX_PANELS - len(panels)
    if len(cases) > room:
        warnings.warn(
            f"only the first {room} of the study's {len(cases)} cases fit one view; for others, "
            f"use show({{case.label: case.image() for case in result.cases[{room}:{2 * room}]}})",
            stacklevel=2,
        )
    return panels + [Panel(case.label or result.name, image=case.image()) for case in cases[:room]]
