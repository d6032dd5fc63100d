"""Finds out what each camera of a rig delivers, at which rate, and where it stands."""

import contextlib
import io
import math
from pathlib import Path

import numpy as np

from nodes.acquire.files import describe_files
from nodes.acquire.probe import describe_camera
from nodes.shared.body.species import Species
from nodes.shared.geometry.calibration import read_calibration, read_cameras, read_clocks
from nodes.shared.geometry.camera import Camera
from nodes.shared.geometry.lenses import lens_cameras, posed
from nodes.shared.run.description import CameraDescription
from nodes.shared.run.settings import Settings
from stream.config.rig import CameraSpec
from stream.errors import InputError, warn

RATE_TOLERANCE = 0.002  # 29.97 and 30 fps drift apart by a frame every half minute, but pass for one rate
MOST_GAIN_FRAMES = 0.4  # by which a file may run ahead of the rig over its whole length
SLOWER = 0.03  # A live camera may fall short of a rate by this share. Its frames keep their own times all the same.


def describe_source(spec: CameraSpec, settings: Settings) -> CameraDescription:
    if spec.genicam:
        return CameraDescription(
            name=spec.name, **describe_camera(spec.name, spec.genicam, settings.sync, settings.fps)
        )
    if spec.url:
        from nodes.acquire.streams import describe_stream

        return CameraDescription(name=spec.name, **describe_stream(spec.url, spec.options))
    if spec.file:
        return describe_files(spec, settings.fps)
    return _describe_simulated(spec, settings)


def _describe_simulated(spec: CameraSpec, settings: Settings) -> CameraDescription:
    scene = settings.scene
    frames = None
    if scene.seconds and settings.fps:
        frames = round(scene.seconds * settings.fps)
    return CameraDescription(name=spec.name, width=scene.width, height=scene.height, bits=scene.bits, frames=frames)


def frame_rate(settings: Settings, cameras: list[CameraDescription]) -> float:
    """The rate that the user gave, or else the primary camera's, or else the one that all cameras state."""
    if any(camera.measured_fps for camera in cameras):
        return _measured_rate(settings.fps, cameras)
    if any(camera.own_fps for camera in cameras):
        return _rate_for_clocks(cameras)
    if settings.fps:
        return settings.fps
    rates: dict[str, float] = {}
    for spec, camera in zip(settings.cameras, cameras, strict=True):
        if settings.sync.primary not in (None, spec.name):
            continue
        if not camera.fps:
            source = spec.file or f"camera {spec.name!r}"
            raise InputError(f"{source}: does not state its frame rate; add --fps N")
        rates[spec.name] = camera.fps
        first_name, first_fps = next(iter(rates.items()))
        if abs(camera.fps / first_fps - 1) > RATE_TOLERANCE:
            raise InputError(
                f"{spec.file or spec.name}: runs at {camera.fps:g} fps, but {first_name} at "
                f"{first_fps:g}; use one rate, give the true one with --fps N, "
                "or find their clocks with 'calibrate --animals'"
            )
    return next(iter(rates.values()))


def _rate_for_clocks(cameras: list[CameraDescription]) -> float:
    """The fastest camera's, so that each of its frames has an instant. Its stated rate will do if it gains no frame."""
    rates = []
    for camera in cameras:
        assert camera.own_fps
        gains_a_frame = (1 - camera.rate) * (camera.frames or math.inf) > MOST_GAIN_FRAMES
        rates.append(camera.own_fps / camera.rate if gains_a_frame else camera.own_fps)
    return max(rates)


def _measured_rate(asked_fps: float | None, cameras: list[CameraDescription]) -> float:
    """That of the fastest live camera, so that each of its frames has an instant. A slower one leaves some out."""
    rates = []
    for camera in cameras:
        if not camera.measured_fps:
            continue
        expected = [fps for fps in (asked_fps, camera.fps, float(round(camera.measured_fps))) if fps]
        agreeing = [fps for fps in expected if -SLOWER <= camera.measured_fps / fps - 1 <= camera.measured_error]
        rates.append(agreeing[0] if agreeing else camera.measured_fps)
        if asked_fps and abs(rates[-1] / asked_fps - 1) > SLOWER:
            warn(
                f"camera '{camera.name}' sends {rates[-1]:.4g} frames a second, not {asked_fps:g}; its own rate is used"
            )
    return max(rates)


def with_clocks(settings: Settings, cameras: list[CameraDescription]) -> list[CameraDescription]:
    """Files get the starts and rates that were found together with their calibration."""
    if any(camera.own_fps for camera in cameras):  # Fields or repeats have given one camera a rate of its own.
        if rateless := [camera.name for camera in cameras if not (settings.fps or camera.fps)]:
            raise InputError(f"camera '{rateless[0]}': does not state its frame rate; add --fps N")
        cameras = [own.model_copy(update={"own_fps": own.own_fps or settings.fps or own.fps}) for own in cameras]
    calibration = settings.calibration
    if not calibration or not calibration.file or not all(spec.file for spec in settings.cameras):
        return cameras
    with contextlib.redirect_stderr(io.StringIO()):  # The file is read again later, and its warnings are given then.
        names = list(read_cameras(calibration, _shapes(cameras)))
    clocks = read_clocks(calibration, names)
    if not clocks:
        return cameras
    pairs = list(zip(cameras, clocks, strict=True))
    is_other = any(clock.fingerprint not in (None, getattr(camera, "fingerprint", None)) for camera, clock in pairs)
    has_offsets = any(spec.offset_frames for spec in settings.cameras)
    if is_other and not has_offsets:
        raise InputError(
            f"{calibration.file}: its start times are those of other footage; run 'calibrate --animals' on this "
            "footage, or, if you know how it lies in time, give offset_frames or take start_s out of that file"
        )
    timed = []
    for camera, clock in pairs:
        if not (own_fps := camera.own_fps or settings.fps or camera.fps):
            raise InputError(f"camera '{camera.name}': does not state its frame rate; add --fps N")
        start_s = 0.0 if has_offsets else clock.start_s
        timed.append(camera.model_copy(update={"own_fps": own_fps, "start_s": start_s, "rate": clock.rate}))
    return timed


def _shapes(cameras: list[CameraDescription]) -> dict[str, tuple[int, int]]:
    return {camera.name: (camera.height, camera.width) for camera in cameras}


def calibrate(settings: Settings, species: Species, cameras: list[CameraDescription]) -> list[Camera]:
    """From the user's file, or as the simulator places its cameras. It is empty otherwise."""
    if (spec := settings.calibration) and spec.file is None:  # They stand in a row until the run has found their poses.
        shapes = list(_shapes(cameras).values())
        lenses = lens_cameras(shapes, Path(spec.lens) if spec.lens else None, spec.focal_px, spec.pixels)
        return [posed(lens, np.eye(3), np.array([index, 0.0, 0.0])) for index, lens in enumerate(lenses)]
    if spec:
        return read_calibration(spec, _shapes(cameras))
    if any(spec.simulated for spec in settings.cameras):
        from nodes.shared.simulate.scene import place_cameras

        return place_cameras(len(cameras), settings.scene, species)
    return []
