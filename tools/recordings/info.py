"""Describes a recording or a piece of footage."""

from pathlib import Path
from typing import Any

import yaml

from nodes.acquire.footage import CutShortError, open_footage
from nodes.shared.run.description import Run
from stream.errors import plain
from stream.recording.layout import FORMAT_VERSION
from stream.recording.reader import Recording, is_recording
from tools.recordings.growing import Growing, as_it_is
from tools.recordings.summary import summarize
from tools.run.replay import recorded_spans
from tools.shared.wording import duration


def describe(path: Path) -> dict[str, Any]:
    return _describe_recording(as_it_is(path)) if is_recording(path) else _describe_footage(path)


def _describe_footage(path: Path) -> dict[str, Any]:
    footage = open_footage(path)
    first, frames, cut, last = footage.first(), 0, False, footage.first
    try:
        for last in footage.loaders():  # noqa: B007  A header's count can be wrong.
            frames += 1
    except CutShortError:
        cut = True
    try:
        last()
    except CutShortError:
        frames, cut = frames - 1, True
    return {
        "frames": frames,
        "width": first.shape[1],
        "height": first.shape[0],
        "fps": footage.fps,
        **({"kept_fps": footage.kept_fps} if footage.kept_fps else {}),
        "bits": 8 * first.itemsize,
        "min": int(first.min()),
        "max": int(first.max()),
        "mean": float(first.mean()),
        "sum": int(first.sum()),
        "cut": cut,
    }


def _describe_recording(recording: Recording) -> dict[str, Any]:
    run, summary, sizes = recording.run, summarize(recording), {}
    for stream in sorted({path.parent for path in recording.folder.glob("*/*.mcap")}):
        sizes[stream.name] = sum(path.stat().st_size for path in stream.glob("*.mcap"))
    cameras = {camera["name"]: {**camera, **summary["cameras"][camera["name"]]} for camera in run["cameras"]}
    return {
        "format": FORMAT_VERSION,
        **{key: value for key, value in run.items() if key != "rig"},
        **summary,
        **({"cut": False, "ended": "Not yet: it is still being recorded"} if isinstance(recording, Growing) else {}),
        "width": run["cameras"][0]["width"],
        "height": run["cameras"][0]["height"],
        "cameras": cameras,
        "bytes": sizes,
        "levels": [{"from_s": span.from_s, "level": span.level} for span in recorded_spans(recording, Run.of(run))],
    }


def as_text(facts: dict[str, Any]) -> str:
    if "cameras" not in facts:
        return "\n".join(f"{key}: {'not stated' if value is None else value}" for key, value in facts.items())
    levels = ", ".join(f"{step['level']} from {step['from_s']:.2f} s" for step in facts["levels"])
    ended = "CUT: the run did not finish this recording" if facts["cut"] else facts["ended"] or "By a failure"
    seen = [camera for camera in facts["cameras"].values() if camera["frames"]]
    span = max(c["last_frame"] for c in seen) + 1 - min(c["first_frame"] for c in seen) if seen else 0
    lines = [
        f"Launched  {facts['started_local']} ({facts['time_zone']}); UTC {facts['started_utc']}",
        f"Length    {span} frames at {facts['fps']:g} fps, {duration(span / facts['fps'])}",
        f"Ended     {ended}",
        f"Recorded  {levels}; {sum(facts['bytes'].values()) / 1e6:.1f} MB",
        f"Species   {facts['species']['name']}",
        f"Tracks    {facts['tracks2d']} in 2D, {facts['tracks3d']} in 3D"
        + " (no calibration)" * (not facts["calibration"]),
        *(f"Count     {name}: {c['out']} out, {c['in']} in, net {c['net']}" for name, c in facts["counts"].items()),
        *(f"Meta      {key}: {value}" for key, value in facts["meta"].items()),
        *(_camera_line(camera) for camera in facts["cameras"].values()),
        *(f"Problem   {problem}" for problem in facts["problems"]),
        *(f"{e['time_s']:8.2f} s  {'FAULT ' * e['fault']}{e['kind']}: {e['text']}" for e in facts["events"]),
        "Versions  " + ", ".join(f"{name} {version}" for name, version in facts["versions"].items()),
    ]
    settings = yaml.safe_dump({"settings": facts["settings"]}, default_flow_style=None, sort_keys=False, width=118)
    return "\n".join([*map(plain, lines), settings.rstrip()])


def _camera_line(camera: dict[str, Any]) -> str:
    details = {**camera.get("identity", {}), **camera.get("features", {})}
    return (
        f"Camera    {camera['name']}: {camera['width']}x{camera['height']}, {camera['bits']} bits, "
        f"{camera['frames']} frames, {camera['dropped']} dropped"
        + f", {camera['late']} too late for 3D" * bool(camera["late"])
        + "".join(f", {key}={value}" for key, value in details.items())
    )
