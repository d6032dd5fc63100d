"""From settings to the description of a run, with every input checked before anything starts."""

import dataclasses
import importlib.metadata
import platform
from datetime import UTC, datetime
from typing import Any

from nodes.shared.body.species import Species, load_species
from nodes.shared.run.description import CameraDescription, Run
from nodes.shared.run.settings import Settings
from nodes.shared.tracking.rows import LAG
from stream.errors import InputError
from tools.run.cameras import calibrate, describe_source, frame_rate, with_clocks
from tools.run.models import describe_fit, describe_models, read_prototypes

LIBRARIES = ("wingstream", "numpy", "numba", "scipy", "pyzmq", "harvesters", "av", "mcap", "blosc2")


def describe_run(settings: Settings, live: bool, loops: int = 1, cameras: list[CameraDescription] | None = None) -> Run:
    """`cameras`, in the rig's order, is for a rig of several hosts, each of which has described its own."""
    species = load_species(settings.species)
    _check_sources(settings, loops)
    if cameras is None:
        cameras = [describe_source(spec, settings) for spec in settings.cameras]
    cameras = with_clocks(settings, cameras)
    fps = frame_rate(settings, cameras)
    _check_wingbeat(settings, species)
    run = Run(
        settings=settings,
        species=species,
        fps=fps,
        cameras=cameras,
        calibration=calibrate(settings, species, cameras),
        live=live or any(spec.is_live for spec in settings.cameras),
        loops=loops,
        lag_frames=LAG,
        **provenance(),
    )
    check_counting(run)
    _check_self_calibration(run)
    run = dataclasses.replace(
        run,
        prototypes=read_prototypes(settings),
        landmarks=describe_models(run, species_chosen="species" in settings.model_fields_set),
    )
    return dataclasses.replace(run, prior=describe_fit(run))


def _check_self_calibration(run: Run) -> None:
    if not run.calibrates_itself:
        return
    if not run.is_3d:
        raise InputError("a baseline lies between two cameras, but the run has one; leave it out")
    if not run.live:
        raise InputError("only a live run calibrates itself; for files, use 'wingstream calibrate --animals' first")
    if run.settings.landmarks.model or run.settings.landmarks.models:
        raise InputError("a landmark model needs a calibration from the start; record patches, and use it in a replay")


def _check_wingbeat(settings: Settings, species: Species) -> None:
    max_hz, low_hz = settings.wingbeat.max_hz, species.wingbeat_hz.low
    if max_hz and max_hz <= low_hz:
        raise InputError(
            f"wingbeat.max_hz: {max_hz:g} is not above the slowest wingbeat of {species.name}, {low_hz:g} Hz; "
            "raise it, or choose another species"
        )


def provenance() -> dict[str, Any]:
    """When a run is started, and with which software."""
    now = datetime.now(UTC)
    return {
        "started_utc": now.isoformat(timespec="milliseconds"),
        "started_local": now.astimezone().isoformat(timespec="milliseconds"),
        "time_zone": now.astimezone().tzname(),
        "versions": {
            "python": platform.python_version(),
            "system": f"{platform.system()} {platform.machine()}",
            **{name: importlib.metadata.version(name) for name in LIBRARIES},
        },
    }


def _check_sources(settings: Settings, loops: int) -> None:
    if len({spec.is_live for spec in settings.cameras}) > 1:
        raise InputError("the rig mixes live cameras with other sources, which share no clock; use one kind")
    if settings.sync.mode != "free" and any(spec.url for spec in settings.cameras):
        raise InputError(f"sync.mode: {settings.sync.mode} is for GenICam cameras; with a 'url', use free")
    if loops > 1 and not all(spec.file for spec in settings.cameras):
        raise InputError("--loop plays files again, but the rig has other sources; leave it out")


def check_counting(run: Run) -> None:
    if run.settings.count.planes and not run.is_3d:
        raise InputError("count.planes: a plane needs two or more calibrated cameras; use --line in one picture")
    for outline in run.settings.count.outlines:
        height, width = run.shapes[outline.camera]
        xs, ys = zip(*outline.corners, strict=True)
        if min(max(xs), max(ys)) < 0 or min(xs) >= width or min(ys) >= height:
            raise InputError(f"outline '{outline.name}' lies outside the picture, which is {width} x {height}")
    for line in run.settings.count.lines:
        height, width = run.shapes[line.camera]
        for start, end, size in zip(line.start, line.end, (width, height), strict=True):
            if max(start, end) < 0 or min(start, end) >= size:
                raise InputError(
                    f"line '{line.name}' lies outside the picture of {line.camera}, which is "
                    f"{width} x {height}; give its ends in pixels"
                )
