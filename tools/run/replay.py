"""Plans a replay: what the recording can give for the time and the settings that were asked for."""

import copy
import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nodes.shared.body.species import load_species
from nodes.shared.run.description import LandmarkModels, Replay, Run
from nodes.shared.run.settings import Level, Settings
from stream.errors import InputError
from stream.recording.reader import Recording
from tools.run.cameras import calibrate
from tools.run.commands import CHANGEABLE
from tools.run.describe import check_counting, provenance
from tools.run.models import describe_fit, describe_models, folder_for, read_prototypes
from tools.run.request import add_lines, add_models, assign_all, command_line_settings
from tools.shared.growing import Growing

LEVELS: tuple[Level, ...] = ("results", "patches", "full")  # Each holds what those before it hold.
NEEDS: dict[str, Level] = {  # the least that a recording must hold for a section's settings to have an effect
    "segment": "full",
    "track": "patches",
    "wingbeat": "patches",
    "pose": "patches",
    "species": "patches",
    "calibration": "patches",
    "landmarks": "patches",
    "fit": "patches",
}
FIXED = ("format", "fps", "cameras", "sync", "acquire", "scene")  # sections that no replay can change
WHY = {"full": "segmentation needs full frames", "patches": "tracking needs patches or full frames"}


@dataclass(frozen=True, kw_only=True)
class ReplayRequest:
    """The flags of `wingstream replay`."""

    speed: float | None = None
    from_s: float = 0.0
    until_s: float | None = None
    assignments: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    landmarks: list[str] = field(default_factory=list)
    with_late: bool = False

    @property
    def end_s(self) -> float:
        return self.until_s or math.inf


class Span(NamedTuple):
    """A time during which every camera was recorded at this level or above."""

    from_s: float
    until_s: float
    level: Level


def _holds(level: Level, needed: Level) -> bool:
    return LEVELS.index(level) >= LEVELS.index(needed)


def recorded_spans(recording: Recording, run: Run) -> list[Span]:
    """In order, and each at another level than the one before."""
    first = run.settings.record.level
    if first == "results" and run.settings.record.trigger_in_view:
        first = "patches"
    by_camera = dict.fromkeys(recording.cameras, first)
    by_time_s = {0.0: first}
    switches = [event for event in recording.messages("events") if event.kind == "recording"]
    for event in sorted(switches, key=lambda event: event.data["from_frame"]):
        by_camera[event.camera] = event.data["level"]
        by_time_s[event.data["from_frame"] / run.fps] = min(by_camera.values(), key=LEVELS.index)
    spans: list[Span] = []
    for time_s, level in by_time_s.items():
        if spans and spans[-1].level == level:
            continue
        if spans:
            spans[-1] = spans[-1]._replace(until_s=time_s)
        spans.append(Span(time_s, math.inf, level))
    return spans


def plan_replay(recording: Recording, request: ReplayRequest) -> Run:
    """The replay's description. It keeps the start time of the recording, as that is when the animals flew."""
    _check_times(recording, request)
    recorded = Run.of(recording.run)
    line_names = _drawn_line_names(recording)
    settings, assigned = _changed_settings(recording, request, line_names)
    flags = _flags_by_section(request, assigned)
    replay = Replay(
        folder=str(recording.folder.absolute()),
        level=_level_to_play(recording, recorded_spans(recording, recorded), request, settings, flags),
        overridden=[key for key in CHANGEABLE if any(_overlap(key, other) for other in assigned)],
        line_names=line_names,
        with_late=request.with_late,
        is_growing=isinstance(recording, Growing),
        speed=request.speed,
        from_s=request.from_s,
        until_s=request.until_s,
        frames=_frames_to_play(recording, recorded.fps, request),
        calibrated=None if "calibration" in flags else _found_rig(recording),
        **provenance(),
    )
    run = dataclasses.replace(recorded, live=False, settings=settings, replay=replay)
    return _with_files_read_again(recording, run, replay.level, set(flags))


def _found_rig(recording: Recording) -> dict[str, Any] | None:
    """A live run finds it at a moment that a replay cannot work out again. Corrections, it can."""
    events = recording.messages("events")
    return next(({"frame": e.frame, **e.data} for e in events if e.kind == "calibrated" and not e.camera), None)


def _check_times(recording: Recording, request: ReplayRequest) -> None:
    from_s, until_s = request.from_s, request.until_s
    if until_s is not None and until_s <= from_s:
        raise InputError(f"--until {until_s:g} is not after --from {from_s:g}; give seconds from the recording's start")
    for topic in ("stamps", "detections", "frames"):  # Each is in a file of its own, which may be the damaged one.
        if next(recording.messages(topic, from_s=from_s, until_s=request.end_s), None):
            return
    end = f"to {until_s:g} s" if until_s else "s on"
    raise InputError(f"{recording.folder} holds no frame from {from_s:g} {end}; see its length with 'wingstream info'")


def _drawn_line_names(recording: Recording) -> list[str]:
    names: set[str] = set()
    for change in recording.messages("changes"):
        if change.key == "count.lines":
            names.update(line["name"] for line in change.value)
    return sorted(names)


def _changed_settings(
    recording: Recording, request: ReplayRequest, line_names: list[str]
) -> tuple[Settings, dict[str, str]]:
    """The recorded settings under the flags, and each `--set` by the key that it assigns."""
    content = copy.deepcopy(recording.run["rig"])
    content |= {"record": {}, "nodes": [], "processes": {}, "hosts": {}}  # A recording never makes us run its code.
    assigned = assign_all(content, request.assignments)
    add_lines(content, request.lines, taken=line_names)
    add_models(content, request.landmarks)
    return command_line_settings(content), assigned


def _flags_by_section(request: ReplayRequest, assigned: dict[str, str]) -> dict[str, str]:
    """The sections of the settings that the replay changes, each with a flag to name in an error."""
    flags = {key.partition(".")[0]: f"--set {pair}" for key, pair in assigned.items()}
    if request.landmarks:
        flags["landmarks"] = f"--landmarks {request.landmarks[0]}"
    if request.with_late:
        flags["track"] = "--with-late"
    return flags


def _overlap(key: str, other: str) -> bool:
    """Whether one setting is a part of the other."""
    return key.startswith(other) or other.startswith(key)


def _level_to_play(
    recording: Recording, spans: list[Span], request: ReplayRequest, settings: Settings, flags: dict[str, str]
) -> Level:
    played = [span.level for span in spans if span.from_s < request.end_s and span.until_s > request.from_s]
    level = min(played, key=LEVELS.index)
    for section, flag in flags.items():
        if section in FIXED:
            raise InputError(f"{flag}: that was fixed when the frames were taken; leave it out")
        needed = NEEDS.get(section, "results")
        if not _holds(level, needed):
            remedy = _remedy(spans, needed)
            raise InputError(f"{flag}: {WHY[needed]}, but {recording.folder} holds only {level}; {remedy}")
    if not _holds(level, settings.record.level):
        raise InputError(f"--set record.level: {recording.folder} holds only {level}; record that or less")
    needs_frames = "segment" in flags or settings.record.level == "full"
    if level == "full" and len(spans) > 1 and spans[0].level != "results" and not needs_frames:
        return "patches"  # They carry the background that was learnt before the frames were switched on.
    return level


def _remedy(spans: list[Span], needed: Level) -> str:
    enough = next((span for span in spans if _holds(span.level, needed)), None)
    if enough is None:
        return f"record with --record {needed} next time"
    flags = f"--from {math.ceil(1000 * enough.from_s) / 1000}"  # Both ends are rounded inwards, to a millisecond.
    if enough.until_s < math.inf:
        flags += f" --until {math.floor(1000 * enough.until_s) / 1000}"
    return f"replay a part that has them, such as {flags}"


def _frames_to_play(recording: Recording, fps: float, request: ReplayRequest) -> int:
    recorded_frames = max((own.frame for own in recording.messages("status", "events")), default=0) + 1
    end_frame = min(recorded_frames, request.end_s * fps)
    return max(round(end_frame - request.from_s * fps), 1)


def _with_files_read_again(recording: Recording, run: Run, level: Level, changed: set[str]) -> Run:
    """The recording's own copy of a species, a calibration and so on stands, unless its section has changed."""
    settings = run.settings
    if "wingbeat" in changed:
        run = dataclasses.replace(run, prototypes=read_prototypes(settings))
    if "species" in changed:
        run = dataclasses.replace(run, species=load_species(settings.species))
    if "calibration" in changed:
        run = dataclasses.replace(run, calibration=calibrate(settings, load_species(settings.species), run.cameras))
    if level != "results" and ("landmarks" in changed or run.landmarks):
        run = dataclasses.replace(run, landmarks=_models(recording, run, level, changed))
    if changed & {"fit", "species", "landmarks"}:
        run = dataclasses.replace(run, prior=describe_fit(run))
    check_counting(run)
    return run


def _models(recording: Recording, run: Run, level: Level, changed: set[str]) -> LandmarkModels | None:
    """`run` still has the recorded models. Unless others were asked for, they must be on the disk as they were."""
    kept = run.landmarks.models if run.landmarks and "landmarks" not in changed else {}
    for camera in kept:
        folder = folder_for(run.settings, camera)
        if not folder.is_dir():
            raise InputError(f"{folder}: the recording's model is no longer there; say where it is with --landmarks")
    found = describe_models(run, species_chosen="species" in changed)  # The recorded one may have been the default.
    follows_one = found is not None and found.mode == "one"
    if level != "full" and follows_one != (run.landmark_mode == "one"):
        raise InputError(
            f"landmarks: finding animals another way needs full frames, but {recording.folder} has patches"
        )
    for camera, model in kept.items():
        if found and found.models[camera]["sha256"] != model["sha256"]:
            folder = found.models[camera]["folder"]
            raise InputError(f"{folder}: has changed since the recording; to use it, name it with --landmarks")
    return found
