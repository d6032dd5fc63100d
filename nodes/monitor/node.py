"""The monitor: a sink that serves the live page."""

import threading
from pathlib import Path
from typing import Any

from nodes.monitor.figures import Figures
from nodes.monitor.server import Server
from nodes.monitor.stage import Stage
from nodes.shared.geometry.camera import Camera
from nodes.shared.run.description import Run
from nodes.shared.totals import LineTotals
from stream.errors import InputError
from stream.messages import Status
from stream.node import Context, Device, Services
from stream.recording.reader import Recording
from stream.transport.codec import Packet
from stream.transport.control import request

SAMPLES_A_SECOND = 10.0  # of the rows, for the number in view and the wingbeats
DRAWN = ("previews", "tracks2d", "poses", "landmarks2d", "landmarks3d", "fits")
CONTROLS = ("note", "record", "change", "pace")


class Monitor(Device):
    inputs = (*DRAWN, "crossings", "changes", "events", "status")

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._run = run = Run.of(context.run)
        self._figures = Figures(run)
        self._stage = Stage(run)
        self._recording = Recording(Path(run.replay.folder), warn=False) if run.replay else None
        self._surface: dict[str, Any] = {}
        if run.settings.fit.enabled:
            from nodes.shared.body.skeleton import Body  # It would bring numba into every monitor.

            body = Body(run.species)
            self._surface = {"points": len(body.names), "triangles": body.triangles.tolist()}
        self._lock = threading.Lock()  # between the graph's thread and the server's
        self._cameras = run.calibration if run.is_3d and not run.calibrates_itself else []
        self._calibrations = 0  # that the run has found or corrected
        self._next_sample_s = 0.0
        self._watched = bool(context.restarts)
        own = context.settings
        for name, state in context.previous.get("totals", {}).items():
            self._figures.totals[name] = LineTotals(run.fps).restore(state)
        self._server = Server(
            own["host"], context.previous.get("port", own["port"]), own["token"], self._update, self._control
        )

    def receive(self, packet: Packet) -> None:
        with self._lock:
            if packet.topic.name not in DRAWN:
                self._figures.add(packet.message)
                if isinstance(packet.message, Status):
                    self._follow_rig(packet.message.data["nodes"].get("track3d", {}).get("rig"))
                return
            self._stage.add(packet)
            if (
                packet.topic.name in ("tracks2d", "poses")
                and packet.camera == ("" if self._cameras else self._run.names[0])  # whose rows are the animals in view
                and packet.time_s >= self._next_sample_s
            ):
                self._next_sample_s = packet.time_s + 1 / SAMPLES_A_SECOND
                self._figures.add(packet.message)

    def _follow_rig(self, rig: dict[str, Any] | None) -> None:
        if rig and rig["cameras"] != [camera.as_dict() for camera in self._cameras]:
            self._cameras = [Camera.from_dict(camera) for camera in rig["cameras"]]
            self._stage.cameras = dict(zip(self._run.names, self._cameras, strict=True))
            self._calibrations += 1

    def poll(self) -> None:
        watched = self._server.viewers > 0
        if watched != self._watched:
            self._watched = watched
            self.services.ask("watch", on=watched)

    def status(self) -> dict[str, Any]:
        with self._lock:  # The totals are here so that they outlive a restart.
            totals = {name: line.state() for name, line in self._figures.totals.items()}
        return {"port": self._server.port, "viewers": self._server.viewers, "totals": totals}

    def finish(self) -> None:
        with self._lock:
            figures = self._figures.snapshot()
        self._server.send_final({"figures": {**figures, "state": "stopped"}})

    def abort(self) -> None:
        self.finish()

    def _update(self, asked: dict[str, Any]) -> dict[str, Any]:
        """A page says what it has, and gets only what is newer."""
        with self._lock:
            shown_frames = asked.get("pictures") or [None] * len(self._run.names)
            pictures = zip(self._stage.pictures(bool(asked.get("mask"))), shown_frames, strict=True)
            update: dict[str, Any] = {
                "pictures": [picture if picture and picture["frame"] != frame else None for picture, frame in pictures],
                "poses": self._stage.poses(int(asked.get("poses", -1))),
            }
            if self._recording and asked.get("at") is not None:
                update |= self._stage.recorded(self._recording, int(asked["at"]))
            if asked.get("figures"):
                update["figures"] = self._figures.snapshot() | {"calibrations": self._calibrations}
            if asked.get("rig"):
                update["rig"] = self._rig()
            if chosen := asked.get("animal"):  # its camera and track
                update["animal"] = {"chosen": chosen, "detail": self._stage.animal(chosen[0], int(chosen[1]))}
        return update

    def _rig(self) -> dict[str, Any]:
        run = self._run
        cameras = []
        for index, name in enumerate(run.names):
            height, width = run.shapes[name]
            cameras.append({"name": name, "width": width, "height": height})
            if self._cameras:
                camera = self._cameras[index]
                corners = [[0, 0, 1], [width, 0, 1], [width, height, 1], [0, height, 1]] @ camera.rays.T
                cameras[-1] |= {"centre": camera.centre.tolist(), "corners": corners.tolist()}
        return {
            "cameras": cameras,
            "calibrations": self._calibrations,
            "fps": run.fps,
            "meta": run.settings.meta,
            "species": run.species.name,
            "span_m": run.species.span_m,
            "landmarks": list(run.species.landmark_points),
            "surface": self._surface,
            "replay": run.replay.level if run.replay else None,
            "recorded_lines": run.replay.line_names if run.replay else [],
            "playing": run.replay
            and {"from_s": run.replay.from_s, "frames": run.replay.frames, "speed": run.replay.speed},
            "outlines": [outline.model_dump() for outline in run.settings.count.outlines],
            "started": run.started_utc,
        }

    def _control(self, command: dict[str, Any]) -> None:
        if command["command"] not in CONTROLS or not self._figures.status:
            raise InputError("the monitor cannot do that now")
        request(self._figures.status["address"], key_file=None, **command)
