"""Puts the frames of a camera's footage on the rig's timeline."""

from collections.abc import Iterator
from typing import NamedTuple

from nodes.acquire.footage import Footage, Loader, Timeline
from nodes.shared.run.description import Run


class Shot(NamedTuple):
    load: Loader
    frame: int  # the rig's nearest instant
    offset_s: float = 0.0  # from that to when it was taken
    instants: int = 1  # of the rig's that it stands for
    dropped: int = 0  # frames that the footage lacks before it
    frame_id: int = 0  # its place in the footage
    camera_ns: int | None = None


def footage_shots(footage: Footage, run: Run, camera: str, next_index: int = 0) -> Iterator[Shot]:
    """What was taken before the rig's frame 0 is left out. `next_index` is the place of the footage's first frame."""
    described = run.cameras[run.names.index(camera)]
    own_fps = described.own_fps or run.fps
    period = described.rate * run.fps / own_fps  # in the rig's instants
    start = described.start_s * run.fps + run.settings.cameras[run.names.index(camera)].offset_frames * period
    shift = round(start)
    timeline = Timeline(footage, own_fps, is_alone=len(run.cameras) == 1)
    last_frame = None
    for load in footage.looped(run.loops, run.loop_frames):
        index, late, dropped, camera_ns = timeline.place(next_index)
        beyond = start - shift + index * (period - 1) + late * period  # kept apart, to be exact at the rig's own rate
        frame = shift + index + round(beyond)
        if last_frame is not None:
            frame = max(frame, last_frame + 1)
        if frame >= 0:
            instants = frame - last_frame if last_frame is not None and not dropped else max(round(period), 1)
            offset_s = (beyond - (frame - shift - index)) / run.fps
            yield Shot(load, frame, offset_s, min(instants, frame + 1), dropped, next_index, camera_ns)
            last_frame = frame
        next_index = index + 1
