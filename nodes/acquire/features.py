"""A camera's GenICam features: what a rig asks for, in an order that cameras accept, and read back.

genapi's errors share no base class, hence the broad catches.
"""

import contextlib
import math
import re
from typing import Any

from nodes.acquire.adapters import largest_packet
from nodes.acquire.packing import BITS
from stream.config.rig import Sync
from stream.errors import InputError, suggestion

DESCRIBED = """PixelFormat Width Height OffsetX OffsetY AcquisitionFrameRate ExposureTime Gain TriggerMode TriggerSource
    AcquisitionFrameRateAbs PS0FrameRate SensorVideoStandard SensorFrameRate
    IRFormat IRFrameRate TemperatureLinearMode TemperatureLinearResolution NUCMode SyncMode DeviceFirmwareVersion
    DeviceLinkSpeed GevLinkSpeed DeviceLinkThroughputLimit GevSCPSPacketSize PtpStatus GevIEEE1588Status""".split()  # noqa: SIM905
# Each limits those after it. Features of one rank keep the rig's order, so a selector stays before what it selects.
ORDER = (
    "UserSet(Selector|Load)",
    "PixelFormat|IRFormat|Binning|Decimation",
    "Width$|Height$",
    "Offset[XY]",
    ".*(Auto|Enabled?)$",
    "(?!Acq.*Rate(Abs)?$|PS0FrameRate|TriggerMode|NUCAction)",
)
RATES = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs", "PS0FrameRate")  # A camera has one, as a number,
LISTED_RATES = ("IRFrameRate", "SensorVideoStandard")  # or one of these, whose choices are named like Rate12_5Hz.
LISTED_TOLERANCE = 0.002  # so that 30 chooses NTSC's 29.97
BIG_ENDIAN = ("pgrPixelBigEndian", "GevSCPSBigEndian")  # Each says that a pixel's high byte comes first.
FORBIDDEN = ("CorrectionStart", "CorrectionAccept")  # On a cooled camera they overwrite its stored coefficients.
KELVIN_PER_COUNT = {"TemperatureLinear10mK": 0.01, "TemperatureLinear100mK": 0.1, "High": 0.04, "Low": 0.4}
READ_BACK_TOLERANCE = 0.01  # A camera rounds a rate or an exposure to its own steps.


class Features:
    def __init__(self, name: str, node_map: Any) -> None:
        self._name = name
        self._nodes = node_map

    def has(self, feature: str) -> bool:
        return hasattr(self._nodes, feature)

    def read(self, feature: str) -> Any:
        try:
            return getattr(self._nodes, feature).value
        except Exception:
            return None

    def execute(self, feature: str) -> None:
        getattr(self._nodes, feature).execute()

    def apply(self, asked: dict[str, Any], sync: Sync, fps: float | None) -> None:
        # A camera that lost its link or its program may still be sending. It then neither starts nor takes settings.
        with contextlib.suppress(Exception):
            self.execute("AcquisitionStop")
        with contextlib.suppress(Exception):
            self._nodes.TLParamsLocked.value = 0
        wanted = {**self._implied(sync, fps, asked), **asked}
        for feature, value in {"TriggerMode": "Off", "OffsetX": 0, "OffsetY": 0}.items():
            if feature in wanted:
                with contextlib.suppress(Exception):  # They would lock or limit the others.
                    getattr(self._nodes, feature).value = value
        for feature in sorted(wanted, key=_rank):
            if feature in asked or feature in ("TriggerMode", "TriggerSource", "SyncMode"):
                self._set(feature, wanted[feature])
            else:
                with contextlib.suppress(InputError):
                    self._set(feature, wanted[feature])
        if self.read("PixelFormat") not in BITS:
            raise InputError(
                f"camera '{self._name}': pixel format {self.read('PixelFormat')} is not supported; set "
                f"PixelFormat to one of {', '.join(BITS)}"
            )
        self._fit_packets(is_asked="GevSCPSPacketSize" in asked)

    def is_big_endian(self) -> bool:
        return any(map(self.read, BIG_ENDIAN))

    def describe(self, asked: dict[str, Any]) -> dict[str, Any]:
        values = {feature: self.read(feature) for feature in (*DESCRIBED, *asked)}
        features = {feature: value for feature, value in values.items() if value is not None}
        linear = features.get("TemperatureLinearMode") == "On" and features.get("TemperatureLinearResolution")
        rates = [features.get(name) for name in RATES] + [_listed_fps(features.get(name)) for name in LISTED_RATES]
        is_eight_bits = features["PixelFormat"] == "Mono8"  # These are stretched for display, and are no temperatures.
        return {
            "fps": None if features.get("SensorFrameRate") == "Slow" else next(filter(None, rates), None),
            "bits": 8 if is_eight_bits else 16,
            "kelvin_per_count": None
            if is_eight_bits
            else KELVIN_PER_COUNT.get(str(features.get("IRFormat") or linear)),
            "features": features,
        }

    def _fit_packets(self, is_asked: bool) -> None:
        """Packets that are too large for the computer's adapter never arrive."""
        size = self.read("GevSCPSPacketSize")
        most = largest_packet(self.read("GevCurrentIPAddress")) if size else None
        if not most or size <= most:
            return
        if is_asked:
            raise InputError(
                f"camera '{self._name}': packets of {size} bytes do not fit the network adapter's MTU of {most}; "
                "lower GevSCPSPacketSize, or turn on the adapter's jumbo frames"
            )
        node = self._nodes.GevSCPSPacketSize
        self._set("GevSCPSPacketSize", most - (most - node.min) % node.inc)

    def _rate(self, fps: float) -> dict[str, Any]:
        """In whichever way this camera takes one. If it cannot run at `fps`, it is left as it is."""
        for name in filter(self.has, RATES):
            return {name: fps}
        for name in filter(self.has, LISTED_RATES):
            for entry in getattr(self._nodes, name).entries:
                if math.isclose(_listed_fps(entry.symbolic) or 0, fps, rel_tol=LISTED_TOLERANCE):
                    return {name: entry.symbolic}
        return {}

    def _implied(self, sync: Sync, fps: float | None, asked: dict[str, Any]) -> dict[str, Any]:
        """What the rig's way of synchronizing needs, among the features that this camera has."""
        wanted: dict[str, Any] = {"AcquisitionMode": "Continuous", **dict.fromkeys(BIG_ENDIAN, False)}
        if self.read("PixelFormat") not in BITS:  # A camera left in colour gets its deepest grey.
            grey = [
                name for name in self._nodes.PixelFormat.symbolics if re.fullmatch(r"Mono\d+", name) and name in BITS
            ]
            if grey:
                wanted["PixelFormat"] = max(grey, key=lambda name: int(name.removeprefix("Mono")))
        needs = {"software": ("TriggerSoftware",), "ptp": ("PtpEnable", "GevIEEE1588")}.get(sync.mode)
        if needs and not any(map(self.has, needs)):
            raise InputError(
                f"camera '{self._name}' has no {needs[0]}; use sync.mode: free, which pairs frames by time"
            )
        if sync.mode == "software" or (sync.mode == "hardware" and sync.primary != self._name):
            wanted |= {"TriggerSelector": "FrameStart", "TriggerOverlap": "ReadOut", "TriggerMode": "On"}
            if sync.mode == "software":
                wanted["TriggerSource"] = "Software"
        else:
            if self.read("TriggerMode") == "On":
                wanted["TriggerMode"] = "Off"
            if fps:
                wanted |= self._rate(fps)
        if sync.mode == "hardware":  # FLIR's Ax5 has no trigger, but one of them can pace the others.
            wanted["SyncMode"] = "SelfSyncMaster" if sync.primary == self._name else "SelfSyncSlave"
            wanted |= {name: value for name, value in self._rate(fps or 0).items() if name in LISTED_RATES}
        elif self.read("SyncMode") in ("SelfSyncSlave", "ExtSyncMaster"):  # It would wait for a cable.
            wanted["SyncMode"] = "Disabled"
        if (wanted | asked).keys() & RATES:
            wanted |= {
                "AcquisitionFrameRateEnable": True,
                "AcquisitionFrameRateEnabled": True,
                "AcquisitionFrameRateAuto": "Off",
            }
        if sync.mode == "ptp":
            wanted |= dict.fromkeys(needs or (), True)
        return {feature: value for feature, value in wanted.items() if self.has(feature)}

    def _set(self, feature: str, value: Any) -> None:
        if feature in FORBIDDEN:
            raise InputError(f"camera '{self._name}': {feature} can overwrite a camera's own calibration; leave it out")
        if not self.has(feature):
            names = [name for name in dir(self._nodes) if name[0].isupper()]
            raise InputError(f"camera '{self._name}' has no feature '{feature}'; {suggestion(feature, names)}")
        node = getattr(self._nodes, feature)
        if hasattr(node, "execute"):
            self._run(feature, value)
            return
        if isinstance(value, bool) and hasattr(node, "symbolics"):
            value = "On" if value else "Off"  # YAML reads these two words as booleans.
        try:
            node.value = value
        except Exception:
            raise InputError(f"camera '{self._name}' refuses {feature}: {value}; {_allowed(node)}") from None
        got = self.read(feature)
        close = (
            isinstance(got, float)
            and not isinstance(value, str)
            and math.isclose(got, value, rel_tol=READ_BACK_TOLERANCE)
        )
        if got is not None and got != value and not close:
            raise InputError(f"camera '{self._name}' took {feature}: {value} as {got}; {_allowed(node)}")

    def _run(self, command: str, value: Any) -> None:
        if not isinstance(value, bool):
            raise InputError(f"camera '{self._name}': {command} is a command; write '{command}: true' to run it")
        try:
            if value:
                self.execute(command)
        except Exception:
            raise InputError(
                f"camera '{self._name}' refuses {command}; check in its manual when it can be run"
            ) from None


def _listed_fps(choice: str | None) -> float | None:
    number = re.search(r"\d+([._]\d+)?", choice or "")
    if not choice or not number:
        return None
    return round(float(number[0].replace("_", ".")) / (1.001 if choice.startswith("NTSC") else 1), 3)


def _rank(feature: str) -> int:
    """A feature's place in ORDER. The frame rate and the shutter come after those, and TriggerMode last of all."""
    for rank, pattern in enumerate(ORDER):
        if re.match(pattern, feature):
            return rank
    return len(ORDER) + 1 if feature == "TriggerMode" else len(ORDER)


def _allowed(node: Any) -> str:
    with contextlib.suppress(Exception):
        return f"use one of {', '.join(node.symbolics)}"
    with contextlib.suppress(Exception):
        steps = f" in steps of {node.inc}" if isinstance(node.min, int) and node.inc > 1 else ""
        return f"use a value from {node.min} to {node.max}{steps}"
    return "check in the camera's manual when it can be set"
