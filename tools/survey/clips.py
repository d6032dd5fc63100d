"""A camera's pictures at any time of a recording, from its frames, its footage or its patches."""

import base64
import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np

from nodes.acquire.files import frames_from, is_at_hand
from nodes.acquire.footage import CutShortError
from nodes.shared.pictures import Stretch
from nodes.shared.recorded import recorded_pictures
from nodes.shared.run.description import Run
from stream.messages import Array
from stream.recording.reader import Recording

MOST_WIDTH_PX = 1100
JPEG_QUALITY = 82


class Pictures(NamedTuple):
    source: str  # "footage", which full frames are too; "patches"; or "" if there are none
    frames: Iterator[tuple[int, Array]]


def pictures(recording: Recording, camera: str, frames: range) -> Pictures:
    """Patches come last, as an animal that was never detected is not in them."""
    run = Run.of(recording.run)
    span_s = (frames.start - 0.5) / run.fps, (frames.stop - 0.5) / run.fps
    choices = (
        ("footage", ((frame.frame, frame.pixels) for frame in recording.frames(camera, *span_s))),
        ("footage", _footage(recording, run, camera, frames)),
        ("patches", recorded_pictures(recording, camera, *span_s)),
    )
    for source, found in choices:
        if first := next(found, None):
            return Pictures(source, itertools.chain([first], found))
    return Pictures("", iter(()))


def _footage(recording: Recording, run: Run, camera: str, frames: range) -> Iterator[tuple[int, Array]]:
    index = run.names.index(camera)
    spec, described = run.settings.cameras[index], run.cameras[index]
    if not is_at_hand(spec, described):
        return
    own_fps = described.own_fps or run.fps
    loop = run.loop_frames or 1 << 60

    def place(frame: int) -> float:
        """In the camera's own pictures."""
        return ((frame / run.fps - described.start_s) / described.rate * own_fps - spec.offset_frames) % loop

    wanted = [
        frame for frame in frames if frame / run.fps >= described.start_s + spec.offset_frames / own_fps - 0.5 / own_fps
    ]
    joins = (
        [event for event in recording.messages("events", camera=camera) if event.kind == "file"]
        if spec.more_files
        else []
    )
    parts = [(event.data["part"], event.data["clock_s"]) for event in joins]
    with contextlib.suppress(CutShortError):
        for own_place, load in frames_from(spec, described, parts, place(wanted[0])) if wanted else ():
            while wanted and place(wanted[0]) < own_place - 1:  # The footage lacks it.
                wanted.pop(0)
            if wanted and place(wanted[0]) < own_place + 0.25:
                yield wanted.pop(0), load()
            if not wanted:
                return


def as_address(grey: Array) -> str:
    if (shrink := MOST_WIDTH_PX / grey.shape[1]) < 1:
        grey = cv2.resize(grey, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    data = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1]
    return "data:image/jpeg;base64," + base64.b64encode(data.tobytes()).decode()


def clip(recording: Recording, camera: str, frames: range, with_tracks: bool) -> dict[str, Any]:
    """For the page. Without tracks it is blind, and says nothing of what was measured."""
    fps = recording.run["fps"]
    source, found = pictures(recording, camera, frames)
    stretch = Stretch()
    by_frame: dict[int, dict[str, Any]] = {
        frame: {"image": as_address(stretch(pixels))} for frame, pixels in found if frame in frames
    }
    span_s = {"from_s": (frames.start - 0.5) / fps, "until_s": (frames.stop - 0.5) / fps}
    for rows in recording.messages("tracks2d", camera=camera, **span_s) if with_tracks else ():
        if rows.frame in by_frame or (not source and rows.frame in frames):
            by_frame.setdefault(rows.frame, {})["tracks"] = np.column_stack(
                [rows.track, rows.xy.astype(float).round(1)]
            ).tolist()
    return {"source": source, "frames": [{"frame": frame, **by_frame[frame]} for frame in sorted(by_frame)]}


def still(recording: Recording, camera: str, frame: int) -> Array | None:
    """In 8 bits, near that frame."""
    found = next(pictures(recording, camera, range(frame, frame + round(recording.run["fps"]) + 1)).frames, None)
    return Stretch()(found[1]) if found else None
