"""Plans a replay: what the recording can give for the time and the settings that were asked for."""

import copy
import math
from pathlib import Path
from typing import Any

from nodes.shared.body.species import Species, load_species
from nodes.shared.run.settings import Settings
from stream.config.rig import assign, validate
from stream.errors import InputError
from stream.recording.reader import Recording
from tools.run.commands import CHANGEABLE
from tools.run.models import add_models, describe_fit, describe_models, folder_for, read_prototypes
from tools.run.plan import add_lines, calibrate, check_counting, provenance

LEVELS = ("results", "patches", "full")
# The least that a recording must hold for a section's settings to have an effect.
NEEDS = {
    "segment": "full",
    **dict.fromkeys(["track", "wingbeat", "pose", "species", "calibration", "landmarks", "fit"], "patches"),
}
FIXED = ("format", "fps", "cameras", "sync", "acquire", "scene")
WHY = {"full": "segmentation needs full frames", "patches": "tracking needs patches or full frames"}


def level_changes(recording: Recording) -> list[tuple[float, str]]:
    """From which time on every camera was recorded at which level."""
    record = recording.run["rig"]["record"]
    first = "patches" if record["level"] == "results" and record["trigger_in_view"] else record["level"]
    levels, changes = dict.fromkeys(recording.cameras, first), {0.0: first}
    events = (event for event in recording.messages("events") if event.kind == "recording")
    for event in sorted(events, key=lambda event: event.data["from_frame"]):
        levels[event.camera] = event.data["level"]
        changes[event.data["from_frame"] / recording.run["fps"]] = min(levels.values(), key=LEVELS.index)
    steps = list(changes.items())
    return [step for step, before in zip(steps, [(0.0, ""), *steps], strict=False) if step[1] != before[1]]


def plan_replay(
    recording: Recording,
    speed: float | None,
    from_s: float,
    until_s: float | None,
    assignments: list[str],
    lines: list[str],
    models: list[str],
    with_late: bool = False,
) -> dict[str, Any]:
    """The description of the new run. Its "replay" is the order for the sources."""
    if until_s is not None and until_s <= from_s:
        raise InputError(f"--until {until_s:g} is not after --from {from_s:g}; give seconds from the recording's start")
    topics = ("stamps", "detections", "frames")  # Each is in a file of its own, which may be the damaged one.
    if not any(next(recording.messages(topic, from_s=from_s, until_s=until_s or math.inf), None) for topic in topics):
        span = f"from {from_s:g} " + (f"to {until_s:g} s" if until_s else "s on")
        raise InputError(f"{recording.folder} holds no frame {span}; see its length with 'wingstream info'")
    changes = level_changes(recording)
    ends = [*(time_s for time_s, _ in changes[1:]), math.inf]
    spans = [(start, end, level) for (start, level), end in zip(changes, ends, strict=True)]
    level = min((s[2] for s in spans if s[0] < (until_s or math.inf) and s[1] > from_s), key=LEVELS.index)
    content = copy.deepcopy(recording.run["rig"])
    content |= {"record": {}, "nodes": [], "processes": {}, "hosts": {}}  # A recording never makes us run its code.
    keys = {assign(content, pair): pair for pair in assignments}
    sections = {key.partition(".")[0]: f"--set {pair}" for key, pair in keys.items()}
    drawn = [line for c in recording.messages("changes") if c.key == "count.lines" for line in c.value]
    add_lines(content, lines, line_names := sorted({line["name"] for line in drawn}))
    add_models(content, models)
    sections |= {"landmarks": f"--landmarks {models[0]}"} if models else {}
    sections |= {"track": "--with-late"} if with_late else {}
    settings = validate(Settings, content, "command line")
    settings.anchor(Path.cwd())
    for section, flag in sections.items():
        _check_honoured(recording, section, flag, level, spans)
    if LEVELS.index(settings.record.level) > LEVELS.index(level):
        raise InputError(f"--set record.level: {recording.folder} holds only {level}; record that or less")
    if level == "full" and len(changes) > 1 and changes[0][1] != "results" and not _needs_frames(sections, settings):
        level = "patches"  # They carry the background that was learnt before the frames were switched on.
    order = {
        "folder": str(recording.folder.absolute()),
        "level": level,
        "overridden": [key for key in CHANGEABLE if any(key.startswith(k) or k.startswith(key) for k in keys)],
        "line_names": line_names,
        "with_late": with_late,
        "speed": speed,
        "from_s": from_s,
        "until_s": until_s,
        "frames": _frames_between(recording, from_s, until_s),
    }
    return _describe(recording, settings, set(sections), order)


def _needs_frames(sections: dict[str, str], settings: Settings) -> bool:
    return "segment" in sections or settings.record.level == "full"


def _check_honoured(
    recording: Recording, section: str, flag: str, level: str, spans: list[tuple[float, float, str]]
) -> None:
    if section in FIXED:
        raise InputError(f"{flag}: that was fixed when the frames were taken; leave it out")
    if LEVELS.index(needed := NEEDS.get(section, "results")) > LEVELS.index(level):
        enough = [span for span in spans if LEVELS.index(span[2]) >= LEVELS.index(needed)]
        remedy = f"record with --record {needed} next time"
        if enough:
            start, end, _ = enough[0]
            until = f" --until {math.floor(1000 * end) / 1000}" if end < math.inf else ""
            remedy = f"replay a part that has them, such as --from {math.ceil(1000 * start) / 1000}{until}"
        raise InputError(f"{flag}: {WHY[needed]}, but {recording.folder} holds only {level}; {remedy}")


def _frames_between(recording: Recording, from_s: float, until_s: float | None) -> int | None:
    last = max((status.frame for status in recording.messages("status")), default=0) + 1
    fps = recording.run["fps"]
    return max(round(min(last, (until_s or math.inf) * fps) - from_s * fps), 1)


def _describe(recording: Recording, settings: Settings, changed: set[str], order: dict[str, Any]) -> dict[str, Any]:
    """It keeps the start time of the recording, as that is when the animals flew."""
    run = {
        **recording.run,
        "live": False,
        "rig": settings.model_dump(mode="json"),
        "replay": {**order, **provenance()},
    }
    if "wingbeat" in changed:
        run["prototypes"] = read_prototypes(settings)
    if "species" in changed:
        run["species"] = load_species(settings.species).model_dump(mode="json")
    if "calibration" in changed:
        species = load_species(settings.species)
        run["calibration"] = [camera.as_dict() for camera in calibrate(settings, species, run["cameras"])]
    if order["level"] != "results" and ("landmarks" in changed or run.get("landmarks")):
        run["landmarks"] = _models(recording, settings, Species.model_validate(run["species"]), changed, order["level"])
    if changed & {"fit", "species", "landmarks"}:
        run["prior"] = describe_fit(settings, Species.model_validate(run["species"]), run)
    check_counting(settings, run["cameras"], len(run["calibration"]) > 1)
    return run


def _models(recording: Recording, settings: Settings, species: Species, changed: set[str], level: str) -> Any:
    settings.model_fields_set.intersection_update(changed)  # The recorded species may only have been the default.
    before = recording.run.get("landmarks")
    recorded: dict[str, Any] = before["models"] if before and "landmarks" not in changed else {}
    if moved := [folder for camera in recorded if not (folder := folder_for(settings, camera)).is_dir()]:
        raise InputError(f"{moved[0]}: the recording's model is no longer there; say where it is with --landmarks")
    now = describe_models(settings, species, recording.run["cameras"])
    if level != "full" and len({(models or {}).get("mode") == "one" for models in (before, now)}) > 1:
        raise InputError(
            f"landmarks: finding animals another way needs full frames, but {recording.folder} has patches"
        )
    for camera, old in recorded.items():
        if now and (model := now["models"][camera])["sha256"] != old["sha256"]:
            raise InputError(f"{model['folder']}: has changed since the recording; to use it, name it with --landmarks")
    return now
