"""The boundary to FFmpeg for network and USB cameras: opening one, and decoding its undamaged frames."""

import contextlib
import math
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import av

from nodes.acquire.footage.luma import Luma
from nodes.acquire.h264 import FrameNumbers
from nodes.acquire.rate import is_enough, measure_rate
from nodes.acquire.timing import Arrival
from stream.clock import steady_ns
from stream.errors import InputError, without_passwords
from stream.messages import Array

OPEN_S = 12.0  # Opening waits for a key frame, and some cameras send one only every ten seconds.
SILENT_S = 2.0  # without a packet, after which a connection is given up
LONGEST_TRIAL_S = 15.0
WAITED_NS = 2e6  # A read that took longer waited for its frame, and did not find it in a queue.
# Over TCP nothing is lost on the way. FFmpeg need not study a stream before it starts, as the rate is measured here.
NETWORK_OPTIONS = {
    "rtsp_transport": "tcp",
    "allowed_media_types": "video",
    "fpsprobesize": "0",
    "probesize": "32",
    "timeout": str(round(1e6 * SILENT_S)),
}


class Driver(NamedTuple):
    """How FFmpeg reaches USB cameras on one system."""

    format: str
    prefix: str  # of a device's name
    deep: dict[str, str]  # the options that ask for 16 bits, which a thermal camera gives only if asked


DRIVER = {
    "win32": Driver("dshow", "video=", {"pixel_format": "gray16le"}),
    "darwin": Driver("avfoundation", "", {}),
}.get(sys.platform, Driver("v4l2", "", {"input_format": "gray16le"}))


def list_usb_cameras() -> list[dict[str, str]]:
    try:
        devices = av.enumerate_input_devices(DRIVER.format)
    except (av.FFmpegError, OSError, ValueError):  # The system has no such driver, or cannot list them.
        return []
    cameras = [device for device in devices if "video" in (device.media_types or ["video"])]
    return [{"url": f"usb:{device.name}", "model": device.description} for device in cameras]


def escaped(url: str) -> str:
    """People type a password as it is. With a slash in it, a part of it would be taken for the camera's host."""
    parts = re.fullmatch(r"(\w+://)([^:/]*):(.*)@([^@]*)", url, re.DOTALL)
    if not parts:
        return url
    scheme, user, password, rest = parts.groups()
    return f"{scheme.lower()}{quote(unquote(user), safe='')}:{quote(unquote(password), safe='')}@{rest}"


def open_stream(url: str, options: dict[str, str]) -> Any:
    """FFmpeg's own errors hold the address with its password, so only their cause is passed on."""
    is_usb = url.lower().startswith("usb:")
    try:
        container = _open_usb(url[len("usb:") :], options) if is_usb else _open_network(url, options)
    except (av.FFmpegError, OSError) as error:
        cause = "no answer" if isinstance(error, av.ExitError) else error.strerror
        if is_usb:
            remedy = "see 'wingstream cameras' for its name, and close other programs that use it"
        elif isinstance(error, av.HTTPUnauthorizedError):
            remedy = "check the user and the password, as in rtsp://USER:PASSWORD@HOST/PATH"
        else:
            remedy = "check the address, and the camera's cable and power"
        raise InputError(f"{without_passwords(url)} cannot be opened ({cause}); {remedy}") from None
    if not container.streams.video:
        container.close()
        raise InputError(f"{without_passwords(url)} has no video; check the address in the camera's manual")
    return container


def _open_network(url: str, options: dict[str, str]) -> Any:
    return av.open(escaped(url), container_options=NETWORK_OPTIONS | options, timeout=(OPEN_S, SILENT_S))


def _open_usb(device: str, options: dict[str, str]) -> Any:
    def opened(asked: dict[str, str]) -> Any:
        return av.open(DRIVER.prefix + device, format=DRIVER.format, container_options=asked)

    with contextlib.suppress(av.FFmpegError, OSError):
        return opened(DRIVER.deep | options)
    return opened(options)


def undamaged_frames(container: Any) -> Iterator[tuple[Array, Arrival]]:
    """Until the stream ends or fails. Arrivals are on the steady clock.

    The frames that are built on a damaged one are left out too: those after it up to the next key frame, and the
    B-frames just before it.
    """
    luma = Luma()
    damaged_pts: float | None = -math.inf  # of the last damage, until a later key frame has come
    held: list[tuple[Array, Arrival]] = []
    for piece, arrival in _decoded(container):
        if isinstance(piece, av.Packet) or piece.is_corrupt:
            damaged_pts = piece.pts or -math.inf
            held = []
        elif piece.key_frame and damaged_pts is not None and (piece.pts or 0) >= damaged_pts:
            damaged_pts = None
        if damaged_pts is None and piece.pts is not None:
            held.append((luma(piece), arrival._replace(camera_ns=round(1_000_000_000 * piece.pts * piece.time_base))))
            if piece.pict_type != av.video.frame.PictureType.B:
                yield from held
                held = []


def _decoded(container: Any) -> Iterator[tuple[Any, Arrival]]:
    """Each frame, and each packet that is damaged or follows a missing one."""
    video = container.streams.video[0]
    decoder = video.codec_context
    decoder.thread_count = 1  # More would hold frames back.
    numbers = FrameNumbers(decoder.extradata or b"") if decoder.name == "h264" else None
    with contextlib.suppress(av.FFmpegError, OSError):
        asked_ns = steady_ns()
        for packet in container.demux(video):
            host_ns = steady_ns()
            arrival = Arrival(0, None, host_ns, prompt=host_ns - asked_ns > WAITED_NS)
            if packet.is_corrupt or (numbers and not numbers.follows(bytes(packet))):
                yield packet, arrival
            try:
                pieces = packet.decode()
            except av.FFmpegError:
                pieces = [packet]
            yield from ((piece, arrival) for piece in pieces)
            asked_ns = steady_ns()


def describe_stream(url: str, options: dict[str, str]) -> dict[str, Any]:
    """Its size and its measured rate. The rate that such a camera states is often only the most that it might do."""
    arrivals: list[Arrival] = []
    with open_stream(url, options) as container:
        codec = container.streams.video[0].codec_context.name
        for pixels, arrival in undamaged_frames(container):
            picture = {"width": pixels.shape[1], "height": pixels.shape[0], "bits": 8 * pixels.itemsize}
            arrivals.append(arrival)
            if is_enough(arrivals) or arrival.host_ns - arrivals[0].host_ns > 1e9 * LONGEST_TRIAL_S:
                break
        decoder = container.streams.video[0].codec_context
        levels = Luma().levels(decoder) if decoder.format else None
    measured = measure_rate(arrivals)
    if not measured:
        raise InputError(f"{without_passwords(url)} sent too few whole frames; try it in the maker's own viewer")
    return picture | measured | {"codec": codec, "levels": levels}
