"""The cameras and their delays as the 3D tracker has them now, and the events that tell of a change."""

from typing import Any

import numpy as np

from nodes.shared.geometry.camera import Camera, camera_table
from nodes.shared.run.description import Run
from nodes.track3d.delays import DelayLine
from nodes.track3d.mending import Fault
from stream.messages import Event, ViewSet

KEPT_S = 5.0  # of sets, which bounds the delay between two cameras


class Rig:
    def __init__(self, run: Run, previous: dict[str, Any] | None) -> None:
        """`previous` is the `state` before a restart."""
        self._run = run
        self.cameras = run.calibration
        self.table = camera_table(run.calibration)
        self.delays = DelayLine(len(run.names), round(KEPT_S * run.fps))
        self.is_known = not run.calibrates_itself
        self.state: dict[str, Any] | None = None  # once it is not the run's own
        self.has_changed = False  # since later stages were last told
        # Landmarks are triangulated elsewhere, by the run's own calibration.
        self._may_change = run.landmark_mode != "tracks"
        if previous:
            self.take(previous)

    def take(self, state: dict[str, Any]) -> None:
        self.state = {"cameras": state["cameras"], "delays_s": state["delays_s"]}
        self.cameras = [Camera.from_dict(camera) for camera in state["cameras"]]
        self.table = camera_table(self.cameras)
        self.delays.frames = np.multiply(state["delays_s"], self._run.fps)
        self.is_known = self.has_changed = True

    def found(self, state: dict[str, Any], views: ViewSet) -> Event:
        self.take(state)
        text = f"3D has begun, with a calibration from the animals: {state['text']}"
        data = {"cameras": state["cameras"], "delays_s": state["delays_s"], "text": state["text"]}
        return Event(frame=views.frame, time_s=views.time_s, kind="calibrated", text=text, data=data)

    def mend(self, fault: Fault, views: ViewSet, is_over: bool = False) -> Event:
        """If the run `is_over`, the fault is only named."""
        fit, name = fault.fit, self._run.names[fault.fit.camera]
        since_s = fault.frame / self._run.fps
        if fit.delay_frames:
            frames = self.delays.frames[fit.camera] + fit.delay_frames
            way = "late" if frames > 0 else "early"
            text = f"{name}'s frames come {abs(frames):.1f} frames {way}, from about {since_s:.1f} s"
            remedy = self._offset_remedy(fit.camera, frames)
        else:
            text = f"{name} has moved by {fit.shift_px:.0f} px, at {since_s:.2f} s"
            remedy = "Check that its tripod is firm. Counting lines in its picture have not moved with it."
        when: dict[str, Any] = {"frame": views.frame, "time_s": views.time_s, "camera": name, "fault": True}
        if is_over or not self._may_change:
            return Event(**when, kind="calibration", text=f"{text}, so 3D positions are wrong", remedy=remedy)
        own = self.cameras[fit.camera]
        matrix = own.projection[:, :3] @ fit.turn
        cameras = [camera.as_dict() for camera in self.cameras]
        cameras[fit.camera] = own.with_projection(np.column_stack([matrix, -matrix @ own.centre])).as_dict()
        delays = self.delays.frames + fit.delay_frames * (np.arange(len(cameras)) == fit.camera)
        state = {"cameras": cameras, "delays_s": (delays / self._run.fps).tolist()}
        self.take(state)
        text += f". That is corrected from {views.time_s:.2f} s on; 3D rows in between may be wrong or missing"
        return Event(**when, kind="calibrated", text=text, remedy=remedy, data=state | {"from_frame": fault.frame})

    def _offset_remedy(self, camera: int, frames: float) -> str:
        spec = self._run.settings.cameras[camera]
        if spec.is_live or self._run.cameras[camera].own_fps:
            return "If this recurs, check the camera's clock and its link."
        setting = f"cameras.{camera}.offset_frames={round(spec.offset_frames - frames, 1):g}"
        return f"If that was so from the start, run again with --set {setting}."
