"""Lays out the graph of a run: which nodes there are, and which share a process."""

import dataclasses
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from nodes.shared.run.settings import Settings
from stream.config.rig import CameraSpec
from stream.errors import InputError, suggestion
from stream.graph import Graph, NodeSpec

BACKGROUND = 5  # the niceness of what is not on the way from a frame to a position
IDLE = 10  # and of what nothing else waits for


def assemble(
    run: dict[str, Any], out: Path, rig_folder: Path | None = None, monitor: dict[str, Any] | None = None
) -> Graph:
    """A replay's level says which stages are left to run. Users' nodes are sought in `rig_folder`, and here."""
    replay = run.get("replay")
    settings, level = Settings.model_validate(run["rig"]), replay["level"] if replay else "full"
    folder, mode = (
        {"folder": str(out.absolute())},
        (run.get("landmarks") or {}).get("mode") if level != "results" else None,
    )
    nodes, by_shapes = [], settings.wingbeat.method == "shapes"
    for spec in settings.cameras:
        stages = {"acquire": ("acquire.replay.ReplaySource", replay) if replay else (_source(spec), {})}
        if level != "results":
            stages |= _stages_2d(level, mode, by_shapes) | {"record": ("record.pixels.PixelRecorder", folder)}
            stages |= {"preview": ("monitor.preview.Previewer", {})} if monitor else {}
        stages["count"] = "count.node.CountLines", {}
        for stage, (path, own) in stages.items():
            nodes.append(NodeSpec(f"{stage}:{spec.name}", f"nodes.{path}", f"camera:{spec.name}", spec.name, own))
    for name in (spec.name for spec in settings.cameras if mode == "tracks"):
        nodes.append(NodeSpec(f"landmarks:{name}", "nodes.landmarks.node.Landmarks", "landmarks", name, nice=IDLE))
    if len(run["calibration"]) > 1 and replay and level == "results":
        nodes.append(NodeSpec("acquire", "nodes.acquire.replay.ResultsSource", "tracking", settings=replay))
    elif len(run["calibration"]) > 1:
        nodes += _stages_3d(run["live"], mode, {"input": "keyed"} if by_shapes else {})
    fitting = [NodeSpec("fit", "nodes.fit.node.FitTracks", "fit", nice=IDLE)] * bool(mode and settings.fit.enabled)
    if settings.count.planes:
        nodes.append(NodeSpec("count", "nodes.count.node.CountPlanes", nodes[-1].process, nice=nodes[-1].nice))
    nodes += fitting
    if monitor:
        nodes.append(NodeSpec("monitor", "nodes.monitor.node.Monitor", "monitor", settings=monitor, nice=IDLE))
    nodes += [NodeSpec(node.name, node.path, node.name, node.camera, node.settings) for node in settings.nodes]
    nodes += [
        NodeSpec("publish", "stream.runtime.publisher.Publisher", "output"),
        NodeSpec("record", "nodes.record.results.ResultsRecorder", "output", settings=folder),
    ]
    return Graph(
        _placed(nodes, settings, strict=replay is None),
        run,
        run["live"],
        [str((rig_folder or Path()).absolute()), str(Path.cwd())],
        settings.watchdog_s,
    )


def _source(spec: CameraSpec) -> str:
    if spec.file:
        return "acquire.playback.FileSource"
    return "acquire.live.CameraSource" if spec.genicam else "acquire.playback.SimulatedSource"


def _stages_2d(level: str, mode: str | None, by_shapes: bool) -> dict[str, tuple[str, dict[str, Any]]]:
    wingbeat: dict[str, Any] = {
        "wingbeat2d": ("wingbeat.shapes.KeyShapes" if by_shapes else "wingbeat.node.Wingbeat2D", {})
    }
    if mode == "one":
        return {"landmarks": ("landmarks.follow.Follow", {"from_frames": level == "full"})} | wingbeat
    stages: dict[str, Any] = {"segment": ("segment.node.Segment", {})} if level == "full" else {}
    if mode == "evidence":
        stages["landmarks"] = "landmarks.node.Evidence", {}
    return stages | {"track2d": ("track2d.node.Track2D", {"input": "marked"} if mode == "evidence" else {})} | wingbeat


def _stages_3d(live: bool, mode: str | None, views: dict[str, str]) -> list[NodeSpec]:
    if mode == "one":
        return [
            NodeSpec("landmarks3d", "nodes.landmarks.node3d.LiftOne", "tracking"),
            NodeSpec("wingbeat3d", "nodes.wingbeat.node.Wingbeat3D", "tracking"),
            NodeSpec("pose", "nodes.pose.node.Pose", "tracking", settings={"no_outlines": True}),
        ]
    return [
        *[NodeSpec("landmarks3d", "nodes.landmarks.node3d.LiftTracks", "landmarks", nice=IDLE)] * (mode == "tracks"),
        NodeSpec("synchronize", "nodes.sync.node.Synchronize", "tracking", settings=views),
        *[NodeSpec("patience", "nodes.sync.timeouts.CameraTimeouts", "tracking", settings=views)] * live,
        NodeSpec("track3d", "nodes.track3d.node.Track3D", "tracking"),
        NodeSpec("wingbeat3d", "nodes.wingbeat.node.Wingbeat3D", "pose", nice=BACKGROUND),
        NodeSpec("pose", "nodes.pose.node.Pose", "pose", nice=BACKGROUND),
    ]


def _placed(nodes: list[NodeSpec], settings: Settings, strict: bool) -> list[NodeSpec]:
    names = [node.name for node in nodes]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two nodes are called '{twice[0]}'; rename yours in the rig file")
    cameras = [camera.name for camera in settings.cameras]
    if stray := [node for node in settings.nodes if node.camera and node.camera not in cameras]:
        raise InputError(
            f"node '{stray[0].name}': no camera '{stray[0].camera}'; {suggestion(stray[0].camera, cameras)}"
        )
    homes: dict[str, str] = {}
    for process, members in settings.processes.items():
        for member in members:
            moved = [name for name in names if name == member or fnmatchcase(name, member)]
            if strict and not moved:
                raise InputError(f"processes: there is no node '{member}'; {suggestion(member, names)}")
            homes |= dict.fromkeys(moved, process)
    if "synchronize" in homes:
        homes["patience"] = homes["synchronize"]
    return [dataclasses.replace(node, process=homes.get(node.name, node.process)) for node in nodes]
