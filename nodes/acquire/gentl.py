"""The boundary to harvesters: finding producers and devices, setting features, and fetching frames."""

import contextlib
import os
import signal
from pathlib import Path
from typing import Any

import numpy as np

from stream.errors import InputError, suggestion
from stream.messages import Array
from stream.rig import GenICam

FETCH_S = 0.002  # Waiting holds the GIL, so it is done in short spells.
MIN_BUFFERS, MAX_BUFFER_BYTES = 16, 1 << 30
MONO = {"Mono8", "Mono10", "Mono12", "Mono14", "Mono16", "Mono10p", "Mono12p", "Mono12Packed"}
DESCRIBED = (
    "PixelFormat",
    "Width",
    "Height",
    "OffsetX",
    "OffsetY",
    "AcquisitionFrameRate",
    "ExposureTime",
    "Gain",
    "TriggerMode",
    "TriggerSource",
    "IRFormat",
    "IRFrameRate",
    "TemperatureLinearResolution",
    "DeviceFirmwareVersion",
)


def find_producers(given: str | None) -> list[Path]:
    if given:
        if not Path(given).is_file():
            raise InputError(f"{given}: no such GenTL producer; give the path of the vendor's .cti file")
        return [Path(given)]
    folders = filter(None, os.environ.get("GENICAM_GENTL64_PATH", "").split(os.pathsep))
    producers = list(dict.fromkeys(path.resolve() for folder in folders for path in sorted(Path(folder).glob("*.cti"))))
    if not producers:
        raise InputError(
            "no camera found, as there is no GenTL producer; install the camera vendor's driver, and "
            "set GENICAM_GENTL64_PATH to the folder of its .cti file"
        )
    return producers


def open_harvester(producer: str | None) -> Any:
    from harvesters.core import Harvester

    harvester = Harvester()
    for path in find_producers(producer):
        try:
            harvester.add_file(str(path), check_existence=True, check_validity=True)
        except OSError as error:
            raise InputError(f"{path}: the producer does not load ({error}); install the vendor's driver") from None
    harvester.update()
    return harvester


def identity(device: Any) -> dict[str, str]:
    known = {"serial": "serial_number", "vendor": "vendor", "model": "model", "interface": "tl_type"}
    return {key: str(device.property_dict.get(name) or "") for key, name in known.items()}


def _allowed(node: Any) -> str:
    with contextlib.suppress(Exception):
        return f"use one of {', '.join(node.symbolics)}"
    with contextlib.suppress(Exception):
        return f"use a value from {node.min} to {node.max}"
    return "check in the camera's manual when it can be set"


class GenTLCamera:
    """One camera, opened and set up. genapi's and gentl's errors share no base class, hence the broad catches."""

    def __init__(self, name: str, spec: GenICam) -> None:
        self._name, self._spec = name, spec
        self._harvester = open_harvester(spec.producer)
        found = [identity(device) for device in self._harvester.device_info_list]
        serials = [device["serial"] for device in found]
        if spec.serial not in serials:
            others = f"those found are {', '.join(serials)}" if serials else "check its cable and power"
            raise InputError(f"camera '{name}': no camera with serial '{spec.serial}' was found; {others}")
        self.identity = found[serials.index(spec.serial)]
        handler = signal.getsignal(signal.SIGINT)
        try:
            self._acquirer = self._harvester.create(serials.index(spec.serial))
        except Exception as error:
            raise InputError(f"camera '{name}' cannot be opened ({error}); close other programs that use it") from None
        signal.signal(signal.SIGINT, handler)  # harvesters has put in its own
        self._features = self._acquirer.remote_device.node_map
        self._choose_mono()
        for feature, value in spec.features.items():
            self._set(feature, value)
        if self.read("PixelFormat") not in MONO:
            raise InputError(
                f"camera '{name}': pixel format {self.read('PixelFormat')} is not supported; set "
                f"PixelFormat to one of {', '.join(sorted(MONO))}"
            )
        self._tick_hz = self.read("GevTimestampTickFrequency")
        self.incomplete = 0  # buffers that harvesters threw away

    def read(self, feature: str) -> Any:
        try:
            return getattr(self._features, feature).value
        except Exception:
            return None

    def describe(self) -> dict[str, Any]:
        values = {feature: self.read(feature) for feature in (*DESCRIBED, *self._spec.features)}
        features = {feature: value for feature, value in values.items() if value is not None}
        return {
            "width": features["Width"],
            "height": features["Height"],
            "fps": features.get("AcquisitionFrameRate"),
            "bits": 8 if features["PixelFormat"] == "Mono8" else 16,
            "identity": self.identity,
            "features": features,
        }

    def start(self, buffers: int) -> None:
        from harvesters.core import Callback

        camera = self

        class Count(Callback):
            def emit(self, context: Any = None) -> None:
                camera.incomplete += 1

        most = MAX_BUFFER_BYTES // (2 * self.read("Width") * self.read("Height"))
        self._acquirer.num_buffers = max(min(buffers, most), MIN_BUFFERS)
        self._acquirer.add_callback(self._acquirer.Events.INCOMPLETE_BUFFER, Count())
        self._acquirer.start()

    def fetch(self) -> tuple[Array, int, int | None] | None:
        """Pixels, frame id and timestamp, copied out before the buffer goes back to the camera."""
        buffer = self._acquirer.try_fetch(timeout=FETCH_S)
        if buffer is None:
            return None
        try:
            if not buffer.payload or not buffer.payload.components:
                self.incomplete += 1
                return None
            image = buffer.payload.components[0]
            rows = image.data[: image.data.size // image.height * image.height].reshape(image.height, -1)
            return np.array(rows[:, : image.width], order="C"), int(buffer.module.frame_id), self._timestamp_ns(buffer)
        finally:
            buffer.queue()

    def close(self) -> None:
        self._acquirer.stop()
        self._acquirer.destroy()
        self._harvester.reset()

    def _timestamp_ns(self, buffer: Any) -> int | None:
        with contextlib.suppress(Exception):
            return int(buffer.module.timestamp_ns)
        with contextlib.suppress(Exception):
            return int(buffer.module.timestamp) * 1_000_000_000 // int(self._tick_hz) or None
        return None

    def _choose_mono(self) -> None:
        """A camera left in a colour format gets its deepest grey one, unless the rig file says which."""
        if "PixelFormat" not in self._spec.features and self.read("PixelFormat") not in MONO:
            offered = self._features.PixelFormat.symbolics
            if plain := [name for name in ("Mono16", "Mono14", "Mono12", "Mono10", "Mono8") if name in offered]:
                self._set("PixelFormat", plain[0])

    def _set(self, feature: str, value: Any) -> None:
        try:
            node = getattr(self._features, feature)
        except AttributeError:
            names = [name for name in dir(self._features) if name[0].isupper()]
            raise InputError(
                f"camera '{self._name}' has no feature '{feature}'; {suggestion(feature, names)}"
            ) from None
        if isinstance(value, bool) and hasattr(node, "symbolics"):
            value = "On" if value else "Off"  # YAML reads these two words as booleans.
        try:
            node.value = value
        except Exception:
            raise InputError(f"camera '{self._name}' refuses {feature}: {value}; {_allowed(node)}") from None
