"""The boundary to harvesters: finding producers and devices, and fetching frames."""

import contextlib
import glob
import os
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np

from nodes.acquire.features import Features
from nodes.acquire.packing import BITS, FORMATS, unpack
from stream.config.rig import GenICam, Sync
from stream.errors import InputError
from stream.messages import Array

FETCH_S = 0.002  # Waiting holds the GIL, so it is done in short spells.
SEARCH_AGAIN_S = 0.2  # between looks for a camera that is absent, or still held by a process that has died
MIN_BUFFERS = 16  # frames that the producer can hold, however short acquire.buffer_s is
MAX_BUFFER_BYTES = 1 << 30  # of all of a camera's buffers, however long it is
USUAL_FOLDERS = (
    "/opt/spinnaker/lib/*gentl",
    "/opt/pylon*/lib*/gentlproducer/gtl",
    "/opt/Vimba*/cti",
    "/opt/ImpactAcquire/lib/*",
    "/opt/mvIMPACT_Acquire/lib/*",
    "/usr/local/lib/*gentl",
    "/Library/Frameworks/pylon.framework/Libraries/gentlproducer/gtl",
    "C:/Program Files/*/Spinnaker/cti64/*",
    "C:/Program Files/Basler/pylon*/Runtime/x64",
    "C:/Program Files/Allied Vision/Vimba*/cti",
)


def find_producers(given: str | None) -> list[Path]:
    if given:
        if not Path(given).is_file():
            raise InputError(f"{given}: no such GenTL producer; give the path of the vendor's .cti file")
        return [Path(given)]
    folders = list(filter(None, os.environ.get("GENICAM_GENTL64_PATH", "").split(os.pathsep)))
    folders += [folder for pattern in USUAL_FOLDERS for folder in sorted(glob.glob(pattern))]
    return list(dict.fromkeys(path.resolve() for folder in folders for path in sorted(Path(folder).glob("*.cti"))))


def open_harvester(producer: str) -> Any:
    from harvesters.core import Harvester

    harvester = Harvester()
    try:
        harvester.add_file(producer, check_existence=True, check_validity=True)
    except OSError as error:
        raise InputError(f"{producer}: the producer does not load ({error}); install the vendor's driver") from None
    return harvester


def identity(device: Any) -> dict[str, str]:
    known = {"serial": "serial_number", "vendor": "vendor", "model": "model", "interface": "tl_type"}
    return {key: str(device.property_dict.get(name) or "") for key, name in known.items()}


def not_found(name: str, serial: str, serials: list[str]) -> InputError:
    others = f"those found are {', '.join(serials)}" if serials else "check its cable and power"
    return InputError(f"camera '{name}': no camera with serial '{serial}' was found; {others}")


def _stated(source: Any, name: str, otherwise: Any) -> Any:
    """A producer raises for whatever it does not implement."""
    try:
        return getattr(source, name)
    except Exception:
        return otherwise


class GenTLCamera:
    """One camera, opened and set up. genapi's and gentl's errors share no base class, hence the broad catches."""

    def __init__(self, name: str, spec: GenICam, sync: Sync, fps: float | None, search_s: float = 0.0) -> None:
        assert spec.producer
        self._name = name
        self._spec = spec
        self._harvester = open_harvester(spec.producer)
        deadline_s = time.monotonic() + search_s
        while True:
            try:
                self._acquirer = self._open()
                break
            except InputError:
                if time.monotonic() >= deadline_s:
                    raise
                time.sleep(SEARCH_AGAIN_S)
        self._features = features = Features(name, self._acquirer.remote_device.node_map)
        features.apply(spec.features, sync, fps)
        self._width, self._height, self._format = map(features.read, ("Width", "Height", "PixelFormat"))
        self._is_big_endian = features.is_big_endian()
        device = _stated(self._acquirer, "device", None)
        self._tick_hz = features.read("GevTimestampTickFrequency") or _stated(device, "timestamp_frequency", 0)
        self._rows = slice(spec.metadata_rows, None) if spec.metadata_rows >= 0 else slice(spec.metadata_rows)
        self.incomplete = 0  # buffers that were thrown away

    def _open(self) -> Any:
        name, serial = self._name, self._spec.serial
        self._harvester.update()
        found = [identity(device) for device in self._harvester.device_info_list]
        serials = [device["serial"] for device in found]
        if serial not in serials:
            raise not_found(name, serial, serials)
        self.identity = found[serials.index(serial)]
        handler = signal.getsignal(signal.SIGINT)
        try:
            return self._harvester.create(serials.index(serial))
        except Exception as error:
            raise InputError(f"camera '{name}' cannot be opened ({error}); close other programs that use it") from None
        finally:
            signal.signal(signal.SIGINT, handler)  # harvesters has put in its own

    def describe(self) -> dict[str, Any]:
        size = {"width": self._width, "height": len(range(self._height)[self._rows])}
        return {
            **size,
            "identity": self.identity,
            "producer": self._spec.producer,
            **self._features.describe(self._spec.features),
        }

    def start(self, buffers: int) -> None:
        from harvesters.core import Callback

        camera = self

        class Count(Callback):
            def emit(self, context: Any = None) -> None:
                camera.incomplete += 1

        affordable = MAX_BUFFER_BYTES // (2 * self._width * self._height)  # at two bytes a pixel
        self._acquirer.num_buffers = max(min(buffers, affordable), MIN_BUFFERS)
        self._acquirer.add_callback(self._acquirer.Events.INCOMPLETE_BUFFER, Count())
        self._acquirer.start()

    def trigger(self) -> None:
        try:
            self._features.execute("TriggerSoftware")
        except Exception as error:
            raise self._unplugged(error) from None

    def ptp_state(self) -> str:
        with contextlib.suppress(Exception):
            self._features.execute("PtpDataSetLatch")
        return self._features.read("PtpStatus") or self._features.read("GevIEEE1588Status") or "not stated"

    def fetch(self) -> tuple[Array, int, int | None] | None:
        """Pixels, frame id and timestamp, copied out before the buffer goes back to the camera.

        Buffers are taken raw, as harvesters leaves row padding in and cannot unpack every format.
        """
        try:
            buffer = self._acquirer.try_fetch(timeout=FETCH_S, is_raw=True)
        except Exception as error:
            raise self._unplugged(error) from None
        if isinstance(buffer, list):  # A camera with several streams gives a buffer or None for each.
            for other in filter(None, buffer[1:]):
                other.parent.queue_buffer(other)
            buffer = buffer[0]
        if buffer is None:
            return None
        try:
            return self._pixels(buffer)[self._rows], int(_stated(buffer, "frame_id", 0)), self._timestamp_ns(buffer)
        except (ValueError, KeyError):
            self.incomplete += 1
            return None
        finally:
            buffer.parent.queue_buffer(buffer)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._acquirer.stop()
            self._acquirer.destroy()
            self._harvester.reset()

    def _pixels(self, buffer: Any) -> Array:
        """The buffer's own format and size are trusted, not those that were asked for."""
        data = np.frombuffer(buffer.raw_buffer, np.uint8)[_stated(buffer, "image_offset", 0) :]
        code = _stated(buffer, "pixel_format", 0)
        name = FORMATS[code] if code else self._format
        width = _stated(buffer, "width", 0) or self._width
        height = _stated(buffer, "height", 0) or self._height
        pixels = unpack(data, name, width, height, _stated(buffer, "padding_x", 0))
        return pixels.byteswap(inplace=True) if self._is_big_endian and BITS[name] == 16 else pixels

    def _timestamp_ns(self, buffer: Any) -> int | None:
        if stated := _stated(buffer, "timestamp_ns", 0):
            return int(stated)
        ticks = int(_stated(buffer, "timestamp", 0))
        return ticks * 1_000_000_000 // int(self._tick_hz) if ticks and self._tick_hz else None

    def _unplugged(self, error: Exception) -> InputError:
        return InputError(f"camera '{self._name}' has stopped answering ({error}); check its cable and power")
