"""`wingstream count`: from footage to a count and its report, with no coordinates to type."""

import contextlib
import dataclasses
import io
import shlex
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from nodes.shared.run.description import Run
from nodes.shared.run.settings import Line, Settings
from stream.config.rig import is_camera_address, validate
from stream.errors import InputError, RunError, plain, warn
from stream.messages import Array, Message, Status
from stream.recording.layout import check_free
from stream.recording.reader import Recording, is_recording
from tools.counting.serve import serve
from tools.recordings.report.page import Page
from tools.recordings.report.season import write_season
from tools.run.describe import check_counting, describe_run
from tools.run.footage import file_cameras
from tools.run.launch import launch
from tools.run.request import Request, is_rig_file, resolve_settings
from tools.run.start import start_run
from tools.shared.sheets import write_whole
from tools.survey.clips import as_address, still
from tools.survey.clock import Terms
from tools.survey.paths import ENOUGH_TRACKS, MAIN_FLOW, first_paths, propose_line
from tools.survey.tables import write_survey

REPORT = "report.html"


def count(request: Request, out: Path, terms: Terms, pick: bool, address: str | None) -> Path:
    """Clips that are neither one camera's night nor one calibrated rig are counted apart. Returns the report."""
    if any(is_camera_address(str(source)) for source in request.sources):
        raise InputError(
            "count is for footage; count a live camera with 'wingstream run', and draw its line in the monitor"
        )
    paths = [Path(source) for source in request.sources]
    if request.calibration or any(map(is_rig_file, paths)):
        return _count_one(request, out, terms, pick, address)
    nights = file_cameras(paths, request.join)
    if len(nights) > 1 and terms.start:
        raise InputError(
            "--start is the start of one night, but these are several clips; count them one by one, or add --join"
        )
    for night in nights:
        own = dataclasses.replace(request, sources=[night["file"], *night["more_files"]], join=True)
        report = _count_one(own, out / night["name"] if len(nights) > 1 else out, terms, pick, address)
    if len(nights) > 1:
        report, _ = write_season(out, out / REPORT, terms)
    return report


def _count_one(request: Request, out: Path, terms: Terms, pick: bool, address: str | None) -> Path:
    settings = resolve_settings(request)
    if not all(spec.file for spec in settings.cameras):
        raise InputError("count is for footage; for live or simulated cameras, use 'wingstream run'")
    settings.site, settings.start = terms.at(settings.site), terms.start or settings.start
    if not (request.record or is_rig_file(Path(request.sources[0])) or "level" in settings.record.model_fields_set):
        settings.record = settings.record.model_copy(update={"level": "patches"})
    rig_folder = Path(request.sources[0]).parent
    if pick or not (settings.count.lines or settings.count.outlines or settings.count.planes):
        settings = _with_shapes(settings, out, rig_folder, pick, address)
    start_run(settings, out, rig_folder)
    page = Page(Recording(out, warn=False), terms)
    write_whole(out / REPORT, page.parts())
    list(write_survey(page.survey, out))
    print(
        *map(plain, page.answers()),
        f"To check it: wingstream review {shlex.quote(str(out))}",
        sep="\n",
        file=sys.stderr,
    )
    return out / REPORT


def _with_shapes(settings: Settings, out: Path, rig_folder: Path, pick: bool, address: str | None) -> Settings:
    """An interrupted count keeps those that it began with."""
    if is_recording(out):
        before = Run.of(Recording(out, warn=False).run).settings
        return settings.model_copy(
            update={
                "count": before.count,
                "segment": settings.segment.model_copy(update={"ignore": before.segment.ignore}),
            }
        )
    check_free(out)
    with contextlib.redirect_stderr(io.StringIO()):  # The run itself says what there is to say of the footage.
        run = describe_run(settings, live=False)
    camera = run.names[0]
    print("Looking at the first tracks", file=sys.stderr)
    paths, picture = _first_tracks(run, rig_folder)
    start, end, doubt = propose_line(paths, run.shapes[camera])
    proposed = Line(name="line1", camera=camera, start=start, end=end)
    if pick:
        return _picked(run, proposed, paths, picture, address)
    print(f"The line that is proposed is --line {start[0]:g},{start[1]:g},{end[0]:g},{end[1]:g}", file=sys.stderr)
    if doubt:
        warn(doubt)
    return settings.model_copy(
        update={"count": settings.count.model_copy(update={"lines": [proposed], "proposed": doubt or MAIN_FLOW})}
    )


def _first_tracks(run: Run, rig_folder: Path) -> tuple[list[Array], Array | None]:
    camera = run.names[0]

    def has_enough(message: Message) -> bool:
        return (
            isinstance(message, Status)
            and message.data["nodes"].get(f"track2d:{camera}", {}).get("last_track", 0) > 2 * ENOUGH_TRACKS
        )

    content: dict[str, Any] = run.settings.model_dump() | {"cameras": run.settings.cameras[:1], "calibration": None}
    content |= {key: {} for key in ("count", "record", "sync", "hosts", "processes", "fit")} | {"nodes": []}
    content["segment"]["ignore"] = [region for region in run.settings.segment.ignore if region.camera == camera]
    trial = dataclasses.replace(
        run, settings=validate(Settings, content, "rig"), cameras=run.cameras[:1], calibration=[], landmarks=None
    )
    with tempfile.TemporaryDirectory(prefix="wingstream-") as folder:
        launch(trial, Path(folder), rig_folder, quiet=True, enough=has_enough)
        recording = Recording(Path(folder), warn=False)
        seen = next((rows.frame for rows in recording.messages("tracks2d") if len(rows.track)), 0)
        return first_paths(recording, camera), still(recording, camera, seen)


def _picked(run: Run, proposed: Line, paths: list[Array], picture: Array | None, address: str | None) -> Settings:
    camera, done = proposed.camera, threading.Event()
    chosen: list[Settings] = []

    def scene(asked: dict[str, Any]) -> dict[str, Any]:
        return {
            "size": run.shapes[camera][::-1],
            "image": None if picture is None else as_address(picture),
            "paths": [own.astype(float).round(1).tolist() for own in paths],
            "proposed": {"start": proposed.start, "end": proposed.end},
        }

    def choose(asked: dict[str, Any]) -> dict[str, Any]:
        content = run.settings.model_dump(exclude_unset=True) | {
            "count": run.settings.count.model_dump(),
            "segment": run.settings.segment.model_dump(),
        }
        for key in ("lines", "outlines"):
            own = content["count"][key]
            own += [
                dict(shape, name=f"{key[:-1]}{len(own) + n}", camera=camera) for n, shape in enumerate(asked[key], 1)
            ]
        content["segment"]["ignore"] += [dict(region, camera=camera) for region in asked["regions"]]
        settings = validate(Settings, content, "the drawing")
        if not (settings.count.lines or settings.count.outlines):
            raise InputError("Draw a line or an outline first.")
        check_counting(dataclasses.replace(run, settings=settings))
        chosen.append(settings)
        done.set()
        return {}

    serve("pick.html", {"scene": scene, "choose": choose}, done, address, "Draw the line")
    if not chosen:
        raise RunError("stopped before a line was drawn")
    return chosen[0]
