"""Lays out the graph of a run: which nodes there are, and which share a process.

To add a stage, give it a row in `STAGES`, and a line in the function of each mode that runs it.
"""

import dataclasses
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from nodes.shared.run.description import Run
from nodes.shared.run.settings import Settings
from stream.config.rig import CameraSpec
from stream.errors import InputError, suggestion
from stream.graph import Graph, NodeSpec

# Priorities, as a process's niceness.
URGENT = 0  # on the way from a frame to a position
BACKGROUND = 5  # off that way
IDLE = 10  # Nothing else waits for it.

EACH = True  # There is a node for each camera, named NAME:CAMERA.
ONCE = False


class Stage(NamedTuple):
    name: str  # of the node, as `wingstream status` and the `processes` setting know it
    path: str  # module.Class
    process: str  # "camera" stands for each camera's own
    nice: int
    per_camera: bool


# fmt: off
STAGES = {
    # stage                 node           class                                     process      priority    cameras
    "camera":         Stage("acquire",     "nodes.acquire.genicam.CameraSource",     "camera",    URGENT,     EACH),
    "stream":         Stage("acquire",     "nodes.acquire.network.StreamSource",     "camera",    URGENT,     EACH),
    "file":           Stage("acquire",     "nodes.acquire.playback.FileSource",      "camera",    URGENT,     EACH),
    "simulator":      Stage("acquire",     "nodes.acquire.playback.SimulatedSource", "camera",    URGENT,     EACH),
    "replay":         Stage("acquire",     "nodes.acquire.replay.ReplaySource",      "camera",    URGENT,     EACH),
    "segment":        Stage("segment",     "nodes.segment.node.Segment",             "camera",    URGENT,     EACH),
    "evidence":       Stage("landmarks",   "nodes.landmarks.node.Evidence",          "camera",    URGENT,     EACH),
    "follow one":     Stage("landmarks",   "nodes.landmarks.follow.Follow",          "camera",    URGENT,     EACH),
    "track 2D":       Stage("track2d",     "nodes.track2d.node.Track2D",             "camera",    URGENT,     EACH),
    "wingbeat 2D":    Stage("wingbeat2d",  "nodes.wingbeat.node.Wingbeat2D",         "camera",    URGENT,     EACH),
    "key shapes":     Stage("wingbeat2d",  "nodes.wingbeat.shapes.KeyShapes",        "camera",    URGENT,     EACH),
    "record pixels":  Stage("record",      "nodes.record.pixels.PixelRecorder",      "camera",    URGENT,     EACH),
    "preview":        Stage("preview",     "nodes.monitor.preview.Previewer",        "camera",    URGENT,     EACH),
    "count lines":    Stage("count",       "nodes.count.node.CountLines",            "camera",    URGENT,     EACH),
    "quality":        Stage("quality",     "nodes.quality.node.Quality",             "camera",    URGENT,     EACH),

    "replay 3D":      Stage("acquire",     "nodes.acquire.replay.ResultsSource",     "tracking",  URGENT,     ONCE),
    "lift one":       Stage("landmarks3d", "nodes.landmarks.node3d.LiftOne",         "tracking",  URGENT,     ONCE),
    "synchronize":    Stage("synchronize", "nodes.sync.node.Synchronize",            "tracking",  URGENT,     ONCE),
    "time-outs":      Stage("patience",    "nodes.sync.timeouts.CameraTimeouts",     "tracking",  URGENT,     ONCE),
    "track 3D":       Stage("track3d",     "nodes.track3d.node.Track3D",             "tracking",  URGENT,     ONCE),

    "wingbeat 3D":    Stage("wingbeat3d",  "nodes.wingbeat.node.Wingbeat3D",         "pose",      BACKGROUND, ONCE),
    "pose":           Stage("pose",        "nodes.pose.node.Pose",                   "pose",      BACKGROUND, ONCE),
    "count planes":   Stage("count",       "nodes.count.node.CountPlanes",           "pose",      BACKGROUND, ONCE),

    "calibrate":      Stage("calibrate",   "nodes.calibrate.node.SelfCalibrate",     "calibrate", IDLE,       ONCE),
    "landmarks":      Stage("landmarks",   "nodes.landmarks.node.Landmarks",         "landmarks", IDLE,       EACH),
    "lift tracks":    Stage("landmarks3d", "nodes.landmarks.node3d.LiftTracks",      "landmarks", IDLE,       ONCE),
    "fit":            Stage("fit",         "nodes.fit.node.FitTracks",               "fit",       IDLE,       ONCE),
    "monitor":        Stage("monitor",     "nodes.monitor.node.Monitor",             "monitor",   IDLE,       ONCE),

    "publish":        Stage("publish",     "stream.runtime.publisher.Publisher",     "output",    URGENT,     ONCE),
    "record results": Stage("record",      "nodes.record.results.ResultsRecorder",   "output",    URGENT,     ONCE),
}
# fmt: on


def _node(key: str, camera: str = "", settings: dict[str, Any] | None = None) -> NodeSpec:
    stage = STAGES[key]
    name = f"{stage.name}:{camera}" if stage.per_camera else stage.name
    process = f"camera:{camera}" if stage.process == "camera" else stage.process
    return NodeSpec(name, stage.path, process, camera, settings or {}, stage.nice)


def assemble(run: Run, out: Path, rig_folder: Path | None = None, monitor: dict[str, Any] | None = None) -> Graph:
    """A replay's level says which stages are left to run. Users' nodes are sought in `rig_folder`, and here."""
    recorder = {"folder": str(out.absolute())}
    if run.replay and run.replay.level == "results":
        nodes = list(_count_again(run, run.replay.model_dump()))
    elif run.landmark_mode == "one":
        nodes = list(_follow_one_animal(run, recorder, monitored=bool(monitor)))
    else:
        nodes = list(_track_animals(run, recorder, monitored=bool(monitor)))
    if monitor:
        nodes.append(_node("monitor", settings=monitor))
    for own in run.settings.nodes:
        nodes.append(NodeSpec(own.name, own.path, own.name, own.camera, own.settings))
    nodes.append(_node("publish"))
    nodes.append(_node("record results", settings=recorder))

    _check_names(nodes, run)
    nodes = _moved_by_user(nodes, run.settings, strict=run.replay is None)
    import_folders = [str((rig_folder or Path()).absolute()), str(Path.cwd())]
    return Graph(nodes, run.as_dict(), run.live, import_folders, run.settings.watchdog_s)


def _track_animals(run: Run, recorder: dict[str, Any], monitored: bool) -> Iterator[NodeSpec]:
    """The usual mode: any number of animals, found by segmentation."""
    for spec in run.settings.cameras:
        yield _source(run, spec)
        if run.has_frames:
            yield _node("segment", spec.name)
        if run.landmark_mode == "evidence":
            yield _node("evidence", spec.name)
            yield _node("track 2D", spec.name, {"input": "marked"})
        else:
            yield _node("track 2D", spec.name)
        yield from _after_tracking_2d(run, spec.name, recorder, monitored)
        yield _node("quality", spec.name)
    if run.landmark_mode == "tracks":
        for camera in run.names:
            yield _node("landmarks", camera)
    if run.is_3d:
        yield from _track_in_3d(run)
    if run.landmarks and run.settings.fit.enabled:
        yield _node("fit")


def _track_in_3d(run: Run) -> Iterator[NodeSpec]:
    views = {"input": "keyed"} if run.settings.wingbeat.method == "shapes" else {}
    if run.landmark_mode == "tracks":
        yield _node("lift tracks")
    yield _node("synchronize", settings=views)
    if run.live:
        yield _node("time-outs", settings=views)
    if run.calibrates_itself and not run.replay:
        yield _node("calibrate")
    yield _node("track 3D")
    yield _node("wingbeat 3D")
    yield _node("pose")
    if run.settings.count.planes:
        yield _node("count planes")


def _follow_one_animal(run: Run, recorder: dict[str, Any], monitored: bool) -> Iterator[NodeSpec]:
    """A landmark model finds the animal in whole frames, in the place of segmentation and tracking."""
    for spec in run.settings.cameras:
        yield _source(run, spec)
        yield _node("follow one", spec.name, {"from_frames": run.has_frames})
        yield from _after_tracking_2d(run, spec.name, recorder, monitored)
    if run.is_3d:
        yield _node("lift one")
        yield _beside_tracking(_node("wingbeat 3D"))
        yield _beside_tracking(_node("pose", settings={"no_outlines": True}))
    if run.settings.count.planes:
        yield _beside_tracking(_node("count planes"))
    if run.settings.fit.enabled:
        yield _node("fit")


def _count_again(run: Run, replay: dict[str, Any]) -> Iterator[NodeSpec]:
    """A replay of results alone, where nothing is left to do but count."""
    for camera in run.names:
        yield _node("replay", camera, replay)
        yield _node("count lines", camera)
        if run.landmark_mode != "one":
            yield _node("quality", camera)
    if run.is_3d:
        yield _node("replay 3D", settings=replay)
    if run.settings.count.planes:
        yield _beside_tracking(_node("count planes"))


def _source(run: Run, spec: CameraSpec) -> NodeSpec:
    if run.replay:
        return _node("replay", spec.name, run.replay.model_dump())
    if spec.file:
        return _node("file", spec.name)
    if spec.genicam:
        return _node("camera", spec.name)
    if spec.url:
        return _node("stream", spec.name, {"url": spec.url})
    return _node("simulator", spec.name)


def _after_tracking_2d(run: Run, camera: str, recorder: dict[str, Any], monitored: bool) -> Iterator[NodeSpec]:
    if run.settings.wingbeat.method == "shapes":
        yield _node("key shapes", camera)
    else:
        yield _node("wingbeat 2D", camera)
    yield _node("record pixels", camera, recorder)
    if monitored:
        yield _node("preview", camera)
    yield _node("count lines", camera)


def _beside_tracking(node: NodeSpec) -> NodeSpec:
    """For modes with too little work in 3D to need a `pose` process."""
    return dataclasses.replace(node, process="tracking", nice=URGENT)


def _check_names(nodes: list[NodeSpec], run: Run) -> None:
    names = [node.name for node in nodes]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two nodes are called '{name}'; rename yours in the rig file")
    for own in run.settings.nodes:
        if own.camera and own.camera not in run.names:
            raise InputError(f"node '{own.name}': no camera '{own.camera}'; {suggestion(own.camera, run.names)}")


def _moved_by_user(nodes: list[NodeSpec], settings: Settings, strict: bool) -> list[NodeSpec]:
    """Applies the `processes` setting. If `strict`, each of its patterns must match a node."""
    names = [node.name for node in nodes]
    process_of: dict[str, str] = {}
    for process, patterns in settings.processes.items():
        for pattern in patterns:
            matched = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
            if strict and not matched:
                raise InputError(f"processes: there is no node '{pattern}'; {suggestion(pattern, names)}")
            process_of |= dict.fromkeys(matched, process)
    if "synchronize" in process_of:
        process_of["patience"] = process_of["synchronize"]  # Its time-outs go wherever it goes.
    for camera in settings.cameras:  # What judges a count goes with it, so that a rig need not name both.
        if f"count:{camera.name}" in process_of:
            process_of.setdefault(f"quality:{camera.name}", process_of[f"count:{camera.name}"])
    return [dataclasses.replace(node, process=process_of.get(node.name, node.process)) for node in nodes]
