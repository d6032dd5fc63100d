"""One camera's files, as the pictures that it took. They are examined once, and each reader goes by what was found."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes.acquire.footage import Footage, Loader, open_footage
from nodes.acquire.footage.cadence import LEAST_FRAMES_A_PICTURE, Cadence, find_cadence
from nodes.acquire.footage.chapters import time_in_name
from nodes.acquire.footage.joined import Joined
from nodes.acquire.footage.pictures import WithoutRepeats
from nodes.acquire.footage.video import Video
from nodes.shared.run.description import CameraDescription
from stream.config.rig import CameraSpec
from stream.errors import InputError, warn

NEAR_RATE = 0.05  # A rate that the user gives is that of the pictures if it is this near, and else that of the frames.


def _frames(spec: CameraSpec, first_field: str | None = None) -> Footage:
    def opened(path: Path) -> Footage:
        footage = open_footage(path)
        if first_field:
            if not isinstance(footage, Video):
                raise InputError(f"{path}: only a whole video can be split into fields; leave out first_field")
            footage.split_fields(first_field)
        return footage

    paths = [Path(file) for file in spec.files]
    return Joined(paths, opened) if len(paths) > 1 else opened(paths[0])


def open_camera(spec: CameraSpec, described: CameraDescription, part: tuple[int, float] | None = None) -> Footage:
    """`part` is a later file to begin with, and its time."""
    frames = _frames(spec, described.first_field)
    if part and isinstance(frames, Joined):
        frames.skip_to(*part)
    if described.frames_a_picture > 1 and described.own_fps:
        return WithoutRepeats(frames, described.frames_a_picture, described.own_fps)
    return frames


def is_at_hand(spec: CameraSpec, described: CameraDescription) -> bool:
    """Whether the files are still those that were described."""
    if not spec.file or not all(Path(file).exists() for file in spec.files):
        return False
    return getattr(described, "fingerprint", None) in (None, open_footage(Path(spec.file)).fingerprint())


def frames_from(
    spec: CameraSpec, described: CameraDescription, parts: list[tuple[int, float]], place: float
) -> Iterator[tuple[float, Loader]]:
    """Frames from shortly before a place, each with its own. Places count the camera's pictures, and gaps too.

    `parts` has the number and the time of each file after the first, as far as a run got.
    """
    begins = [(0, 0.0), *parts]
    first = max((n for n, (_, begin_s) in enumerate(begins) if begin_s * (described.fps or 0) <= place), default=0)
    for number, begin_s in begins[first:]:
        footage = _frames(spec.model_copy(update={"file": spec.files[number], "more_files": []}), described.first_field)
        if described.value_a_count:
            footage.scale.zero, footage.scale.step = described.value_at_zero or 0.0, described.value_a_count
        fps = described.fps or 1.0
        for time_s, load in footage.timed_from(place / fps - begin_s):
            yield (begin_s + time_s) * fps, load


def describe_files(spec: CameraSpec, asked_fps: float | None) -> CameraDescription:
    footage = _frames(spec)
    path, first = footage.path, footage.first()
    if isinstance(footage, Joined):
        footage.check()
    if footage.count and -spec.offset_frames >= footage.count:
        raise InputError(f"{path}: has {footage.count} frames, all of which offset_frames skips; correct that")
    if footage.kept_fps and not asked_fps:
        warn(f"{path} states {footage.fps:g} fps, but is taken at the {footage.kept_fps:.5g} that it holds")
    if footage.warning:
        warn(f"{path}: {footage.warning}")
    started = time_in_name(path) or footage.started
    facts: dict[str, Any] = {
        "width": first.shape[1],
        "height": first.shape[0],
        "bits": 8 * first.itemsize,
        "fps": footage.kept_fps or footage.fps,
        "frames": footage.count,
        "fingerprint": footage.fingerprint(),
        "levels": footage.levels,
        "filmed": started and started.isoformat(),
    }
    if scale := footage.scale.step and footage.scale:
        facts |= {"value_at_zero": scale.zero, "value_a_count": scale.step}
    return CameraDescription(name=spec.name, **facts | _pictures(spec, footage, asked_fps))


def _pictures(spec: CameraSpec, footage: Footage, asked_fps: float | None) -> dict[str, Any]:
    """What differs in the description, if its frames are not the camera's pictures."""
    path, stated_fps = footage.path, footage.kept_fps or footage.fps
    if not (file_fps := stated_fps or asked_fps):
        return {}
    cadence = Cadence() if spec.sensor_fps else find_cadence(footage)
    period = (asked_fps or file_fps) / spec.sensor_fps if spec.sensor_fps else cadence.frames_a_picture
    first_field = spec.first_field or (footage.field_order if cadence.combed is not False else None)
    if spec.first_field not in ("top", "bottom") and period >= LEAST_FRAMES_A_PICTURE:
        first_field = None
    elif first_field in ("top", "bottom"):
        period = 0.5
    else:
        if cadence.combed and not spec.first_field:
            warn(f"{path} looks interlaced, but does not say so; if it is, add --set cameras.0.first_field=top")
        return {}
    fps = file_fps / period
    if asked_fps:
        fps = asked_fps if abs(asked_fps / fps - 1) < NEAR_RATE else asked_fps / period
    how = (
        "is interlaced, so each field is a frame" if first_field else "repeats its frames, and the repeats are left out"
    )
    warn(f"{path} {how}: {fps:.4g} a second")
    count = footage.count and round(footage.count / period)
    return {"fps": fps, "own_fps": fps, "frames": count, "first_field": first_field, "frames_a_picture": period}
