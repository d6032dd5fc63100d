"""`wingstream doctor`: runs the rig for a few seconds, and says what would go wrong tonight."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from nodes.acquire.packing import BITS
from nodes.record.results import free_bytes
from nodes.shared.run.description import CameraDescription, Run
from stream.errors import InputError
from stream.messages import Message, Status
from stream.recording import layout
from stream.recording.reader import Recording
from stream.runtime.supervisor import Supervisor
from tools.run.assemble import assemble
from tools.run.commands import control_commands
from tools.run.disk import ASSUMED_IN_VIEW, expected_rate, plain_write_mb_s
from tools.run.links import monitor_settings
from tools.run.precompile import precompile
from tools.shared.wording import duration

RATE_TOLERANCE = 0.01  # of the rig's frame rate
LINK_SHARE = 0.9  # the most of a camera's link to use
CPU_SHARE = 0.7  # the most of the CPU to use, as animals will add to it
DISK_MARGIN = 1.5  # the least speed of the disk, over what is needed
NIGHT_S = 2 * 3600  # of recording, for which the disk must have room
TRIGGERED_SKEW_FRAMES = 0.3  # the most between cameras that share a trigger
FREE_SKEW_FRAMES = 1.4  # and between those that run free
WRITE_TEST_BYTES = 1e9  # that must be free for the disk's speed to be tried
OFF_CENTRE = 0.3  # of the picture: a principal point further off belongs to another size or pixel convention


class Check(NamedTuple):
    passed: bool
    finding: str
    remedy: str


def examine(run: Run, rig_folder: Path, disk: Path, seconds: float) -> Iterator[Check]:
    try:
        scratch = tempfile.TemporaryDirectory(prefix="wingstream-doctor-", dir=disk)
    except OSError as error:
        raise InputError(f"{disk}: cannot record there ({error.strerror}); give another --out") from None
    with scratch as name:
        precompile(assemble(run, Path(name), rig_folder, monitor_settings(None, by_default=True)))  # as for tonight
        reports, busy = _trial(run, rig_folder, Path(name), seconds)
        status = reports[-1]
        recording = Recording(Path(name), warn=False)
        stamps = {camera: list(recording.messages("stamps", camera=camera)) for camera in recording.cameras}
        for camera in run.cameras:
            yield _delivery(camera.name, stamps[camera.name], reports, run.settings.fps or run.fps)
            yield from _link(camera, run.fps)
        yield from _skew(run, stamps)
        yield from _calibration(run)
        yield _cpu(busy, bool(status["shed"]))
        yield from _faults(recording)
        yield from _disk(run, Path(name))


def _trial(run: Run, rig_folder: Path, out: Path, seconds: float) -> tuple[list[dict[str, Any]], float]:
    busy: list[float] = []
    reports: list[dict[str, Any]] = []

    def watch(message: Message) -> None:
        if isinstance(message, Status) and message.data["state"] == "running":
            reports.append(message.data)
            busy.append(psutil.cpu_percent() / 100)
            if message.data["elapsed_s"] > seconds:
                supervisor.stop()

    layout.create(out, run.as_dict())
    supervisor = Supervisor(assemble(run, out, rig_folder), watch, control_commands(run))
    supervisor.run()
    return reports, float(np.median(busy[len(busy) // 2 :] or [0]))


def _delivery(name: str, stamps: list[Any], reports: list[dict[str, Any]], fps: float) -> Check:
    """The rate is counted against the host's clock, as a stamp's time takes the stated rate on trust."""
    sources = (report["nodes"].get(f"acquire:{name}", {}) for report in reports)
    counts = [own for own in sources if own.get("frames")]
    if len(stamps) < 4 or len({own["at_s"] for own in counts}) < 2:
        return Check(False, f"{name}: sends no frames", "Check its trigger, and that its packets fit the link's MTU.")
    first = counts[len(counts) // 3]
    last = counts[-1]
    lost = sum(stamp.dropped for stamp in stamps[1:])
    span_s = max(last["at_s"] - first["at_s"], 1e-3)
    broken = last.get("incomplete", 0)
    rate = (last["frames"] - first["frames"]) / span_s
    return Check(
        abs(rate - fps) < RATE_TOLERANCE * fps + 2 / span_s and not lost and not broken,
        f"{name}: {rate:.1f} of {fps:g} frames a second, {lost} lost, {broken} incomplete",
        "Give each camera its own link, or set GevSCPD." if lost or broken else "Shorten its exposure, or correct fps.",
    )


def _link(camera: CameraDescription, fps: float) -> Iterator[Check]:
    features = getattr(camera, "features", None)  # Only a live camera has them.
    if not features:
        return
    needed_mbit_s = camera.width * camera.height * BITS[features["PixelFormat"]] * fps / 1e6
    speeds_mbit_s = (
        features.get("GevLinkSpeed"),
        features.get("DeviceLinkSpeed", 0) * 8e-6,  # These two are in bytes a second.
        features.get("DeviceLinkThroughputLimit", 0) * 8e-6,
    )
    speed_mbit_s = min(filter(None, speeds_mbit_s), default=None)
    available = f"of its link's {speed_mbit_s:.0f}" if speed_mbit_s else "(link speed not stated)"
    yield Check(
        speed_mbit_s is None or needed_mbit_s < LINK_SHARE * speed_mbit_s,
        f"{camera.name}: needs {needed_mbit_s:.0f} Mbit/s {available}",
        "Use a faster link or a packed pixel format, or lower the frame rate.",
    )


def _skew(run: Run, stamps: dict[str, list[Any]]) -> Iterator[Check]:
    taken_ms = [{stamp.frame: stamp.host_ns / 1e6 for stamp in own} for own in stamps.values()]
    if len(taken_ms) < 2:
        return
    shared = set.intersection(*map(set, taken_ms))
    if not shared:
        return
    skew_ms = float(np.median([np.ptp([own[frame] for own in taken_ms]) for frame in shared]))
    finding = f"Skew between cameras: {skew_ms:.2f} ms"
    if run.settings.sync.mode in ("hardware", "software"):
        most_frames = TRIGGERED_SKEW_FRAMES
    else:
        most_frames = FREE_SKEW_FRAMES
        finding += ", which 3D tracking allows for"
    remedy = "Check the trigger cable and TriggerSource, or use sync.mode: free."
    yield Check(skew_ms < 1000 * most_frames / run.fps, finding, remedy)


def _cpu(busy: float, is_shedding: bool) -> Check:
    shedding = ", and shedding work" if is_shedding else ""
    return Check(
        busy < CPU_SHARE and not is_shedding,
        f"CPU: {busy:.0%} in use{shedding}; animals will add to that",
        "Close other programs, plug the laptop in, or lower the frame rate or the picture's size.",
    )


def _faults(recording: Recording) -> Iterator[Check]:
    """The last of each kind for each camera. Lost frames and shed work have checks of their own."""
    faults = {
        (event.kind, event.camera): event
        for event in recording.messages("events")
        if event.fault and event.kind not in ("dropped", "shed")
    }
    for event in faults.values():
        yield Check(False, event.text, event.remedy)


def _calibration(run: Run) -> Iterator[Check]:
    for name, camera in zip(run.names, run.calibration, strict=False):
        centre = camera.projection[:2, :3] @ camera.projection[2, :3]
        yield Check(
            bool((np.abs(centre / (camera.width, camera.height) - 0.5) < OFF_CENTRE).all()),
            f"{name}: calibrated centre at ({centre[0]:.0f}, {centre[1]:.0f}) in {camera.width} x {camera.height}",
            "Use the picture size that the calibration was made at, or calibrate again.",
        )


def _disk(run: Run, folder: Path) -> Iterator[Check]:
    rate = expected_rate(run)
    free = free_bytes(folder)
    level = run.settings.record.level
    yield Check(
        free / rate > NIGHT_S,
        f"Disk: {free / 1e9:.0f} GB free, which last {duration(free / rate)} of {level} with {ASSUMED_IN_VIEW} in view",
        "Free some space, or record a lower level.",
    )
    if free > WRITE_TEST_BYTES:
        speed = plain_write_mb_s(folder)
        finding = f"Disk: writes {speed:.0f} MB/s, and {rate / 1e6:.0f} are needed"
        yield Check(speed > DISK_MARGIN * rate / 1e6, finding, "Use a faster disk, or record a lower level.")
