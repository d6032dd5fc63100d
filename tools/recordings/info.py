"""Describes a recording or a piece of footage."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from nodes.acquire.footage import CutShortError, Footage, open_footage
from nodes.shared.run.description import Run
from stream.errors import plain
from stream.recording.reader import Recording, is_recording
from tools.recordings.summary import summarize
from tools.run.replay import recorded_spans
from tools.shared.growing import Growing, as_it_is
from tools.shared.wording import duration


def describe(path: Path) -> dict[str, Any]:
    return _describe_recording(as_it_is(path)) if is_recording(path) else _describe_footage(path)


def _count_whole_frames(footage: Footage) -> tuple[int, bool]:
    """Their number, as a header's can be wrong, and whether the footage is cut short."""
    frames = 0
    is_cut = False
    load_last = footage.first
    try:
        for load in footage.loaders():
            frames += 1
            load_last = load
    except CutShortError:
        is_cut = True
    try:
        load_last()
    except CutShortError:
        frames -= 1
        is_cut = True
    return frames, is_cut


def _describe_footage(path: Path) -> dict[str, Any]:
    footage = open_footage(path)
    first = footage.first()
    frames, is_cut = _count_whole_frames(footage)
    facts = {"frames": frames, "width": first.shape[1], "height": first.shape[0], "fps": footage.fps}
    if footage.kept_fps:
        facts["kept_fps"] = footage.kept_fps
    return facts | {
        "bits": 8 * first.itemsize,
        "min": int(first.min()),
        "max": int(first.max()),
        "mean": float(first.mean()),
        "sum": int(first.sum()),
        "cut": is_cut,
    }


def _describe_recording(recording: Recording) -> dict[str, Any]:
    """The run's description as it was stored, under the recording's summary."""
    run = Run.of(recording.run)
    summary = summarize(recording)
    facts = {"format": recording.format_version, **recording.run, **summary}
    del facts["rig"]  # The summary has it as "settings".
    if isinstance(recording, Growing):
        facts |= {"cut": False, "ended": "Not yet: it is still being recorded"}
    return facts | {
        "width": run.cameras[0].width,
        "height": run.cameras[0].height,
        "cameras": {camera.name: camera.model_dump() | summary["cameras"][camera.name] for camera in run.cameras},
        "bytes": _bytes_by_stream(recording.folder),
        "levels": [{"from_s": span.from_s, "level": span.level} for span in recorded_spans(recording, run)],
    }


def _bytes_by_stream(folder: Path) -> dict[str, int]:
    streams = sorted({path.parent for path in folder.glob("*/*.mcap")})
    return {stream.name: sum(path.stat().st_size for path in stream.glob("*.mcap")) for stream in streams}


def as_text(facts: dict[str, Any]) -> str:
    if "cameras" not in facts:
        return "\n".join(f"{key}: {'not stated' if value is None else value}" for key, value in facts.items())
    lines = [plain(line) for line in _recording_lines(facts)]
    settings = yaml.safe_dump({"settings": facts["settings"]}, default_flow_style=None, sort_keys=False, width=118)
    return "\n".join([*lines, settings.rstrip()])


def _recording_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield f"Launched  {facts['started_local']} ({facts['time_zone']}); UTC {facts['started_utc']}"
    frames = _frames_spanned(facts["cameras"])
    yield f"Length    {frames} frames at {facts['fps']:g} fps, {duration(frames / facts['fps'])}"
    if facts["cut"]:
        yield "Ended     CUT: the run did not finish this recording"
    else:
        yield f"Ended     {facts['ended'] or 'By a failure'}"
    levels = ", ".join(f"{step['level']} from {step['from_s']:.2f} s" for step in facts["levels"])
    yield f"Recorded  {levels}; {sum(facts['bytes'].values()) / 1e6:.1f} MB"
    yield f"Species   {facts['species']['name']}"
    remark = "" if facts["calibration"] else " (no calibration)"
    yield f"Tracks    {facts['tracks2d']} in 2D, {facts['tracks3d']} in 3D{remark}"
    for name, count in facts["counts"].items():
        yield f"Count     {name}: {count['out']} out, {count['in']} in, net {count['net']}"
    for warning in facts["warnings"]:
        yield f"Warning   {warning['text']}. {warning['remedy']}"
    for key, value in facts["meta"].items():
        yield f"Meta      {key}: {value}"
    for camera in facts["cameras"].values():
        yield _camera_line(camera)
    for problem in facts["problems"]:
        yield f"Problem   {problem}"
    for event in facts["events"]:
        mark = "FAULT " if event["fault"] else ""
        yield f"{event['time_s']:8.2f} s  {mark}{event['kind']}: {event['text']}"
    yield "Versions  " + ", ".join(f"{name} {version}" for name, version in facts["versions"].items())


def _frames_spanned(cameras: dict[str, dict[str, Any]]) -> int:
    seen = [camera for camera in cameras.values() if camera["frames"]]
    if not seen:
        return 0
    return max(camera["last_frame"] for camera in seen) + 1 - min(camera["first_frame"] for camera in seen)


def _camera_line(camera: dict[str, Any]) -> str:
    parts = [
        f"{camera['width']}x{camera['height']}",
        f"{camera['bits']} bits",
        f"{camera['frames']} frames",
        f"{camera['dropped']} dropped",
    ]
    if camera["late"]:
        parts.append(f"{camera['late']} too late for 3D")
    details = camera.get("identity", {}) | camera.get("features", {})
    parts += [f"{key}={value}" for key, value in details.items()]
    return f"Camera    {camera['name']}: {', '.join(parts)}"
