"""A camera's GenICam features: what a rig asks for, in an order that cameras accept, and read back.

genapi's errors share no base class, hence the broad catches.
"""

import contextlib
import math
import re
from typing import Any

from nodes.acquire.packing import BITS
from stream.config.rig import Sync
from stream.errors import InputError, suggestion

DESCRIBED = """PixelFormat Width Height OffsetX OffsetY AcquisitionFrameRate ExposureTime Gain TriggerMode TriggerSource
    IRFormat IRFrameRate TemperatureLinearMode TemperatureLinearResolution NUCMode SyncMode DeviceFirmwareVersion
    DeviceLinkSpeed GevLinkSpeed DeviceLinkThroughputLimit GevSCPSPacketSize PtpStatus GevIEEE1588Status""".split()  # noqa: SIM905
# Each limits those after it. Features of one rank keep the rig's order, so a selector stays before what it selects.
ORDER = (
    "PixelFormat|IRFormat|Binning|Decimation",
    "Width$|Height$",
    "Offset[XY]",
    ".*(Auto|Enabled?)$",
    "(?!Acq.*Rate$|TriggerMode)",
)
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
        wanted = {**self._implied(sync, fps, asked), **asked}
        for feature, value in {"TriggerMode": "Off", "OffsetX": 0, "OffsetY": 0}.items():
            if feature in wanted:
                with contextlib.suppress(Exception):  # They would lock or limit the others.
                    getattr(self._nodes, feature).value = value
        for feature in sorted(wanted, key=_rank):
            if feature in asked or feature in ("TriggerMode", "TriggerSource"):
                self._set(feature, wanted[feature])
            else:
                with contextlib.suppress(InputError):
                    self._set(feature, wanted[feature])
        if self.read("PixelFormat") not in BITS:
            raise InputError(
                f"camera '{self._name}': pixel format {self.read('PixelFormat')} is not supported; set "
                f"PixelFormat to one of {', '.join(BITS)}"
            )

    def describe(self, asked: dict[str, Any]) -> dict[str, Any]:
        values = {feature: self.read(feature) for feature in (*DESCRIBED, *asked)}
        features = {feature: value for feature, value in values.items() if value is not None}
        linear = features.get("TemperatureLinearMode") == "On" and features.get("TemperatureLinearResolution")
        listed = re.search(r"[\d.]+", str(features.get("IRFrameRate", "")).replace("_", "."))
        return {
            "fps": features.get("AcquisitionFrameRate") or (float(listed[0]) if listed else None),
            "bits": 8 if features["PixelFormat"] == "Mono8" else 16,
            "kelvin_per_count": KELVIN_PER_COUNT.get(str(features.get("IRFormat") or linear)),
            "features": features,
        }

    def _implied(self, sync: Sync, fps: float | None, asked: dict[str, Any]) -> dict[str, Any]:
        """What the rig's way of synchronizing needs, among the features that this camera has."""
        wanted: dict[str, Any] = {}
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
                wanted["AcquisitionFrameRate"] = fps
        if "AcquisitionFrameRate" in wanted | asked:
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


def _rank(feature: str) -> int:
    """A feature's place in ORDER. The frame rate comes after those, and TriggerMode last of all."""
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
