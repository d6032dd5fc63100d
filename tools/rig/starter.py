"""`wingstream init`: a commented rig file for the cameras that are plugged in."""

import json
from collections.abc import Iterator

from nodes.acquire.probe import describe_camera
from nodes.acquire.streams import describe_stream
from stream.config.rig import MAX_CAMERAS, GenICam, Sync
from stream.errors import InputError, plain

KEPT = ("PixelFormat", "Width", "Height")
TAIL = """
sync:
  mode: free                  # paired by time; or hardware, ptp or software. See docs/cameras.md.

# calibration:                # from `wingstream calibrate`, or another tool; without it, 2D tracks only
#   file: calibration.yaml

record:
  level: patches              # results, patches or full

meta:
  site: ""
  observer: ""
"""


def _genicam_source(name: str, device: dict[str, str]) -> tuple[float, list[str]]:
    """Its rate, or 0 if that is not known, and its lines."""
    spec = GenICam(serial=device["serial"], producer=device["producer"])
    camera = describe_camera(name, spec, Sync(), None)
    return camera["fps"] or camera.get("measured_fps", 0), [
        "    genicam:",
        f"      serial: {json.dumps(spec.serial)}",
        f"      producer: {json.dumps(spec.producer, ensure_ascii=False)}",
        "      features:",
        *(f"        {feature}: {camera['features'][feature]}" for feature in KEPT),
    ]


def _usb_source(device: dict[str, str]) -> tuple[float, list[str]]:
    fps = describe_stream(device["url"], {})["measured_fps"]
    return round(fps, 2), [f"    url: {json.dumps(device['url'], ensure_ascii=False)}"]


def rig_lines(found: list[dict[str, str]]) -> Iterator[str]:
    """A camera that cannot be used is listed as a comment, with the reason."""
    lines = []
    rates = list[float]()
    for device in found:
        name = f"cam{len(rates) + 1}"
        try:
            if len(rates) == MAX_CAMERAS:
                raise InputError(f"a rig has at most {MAX_CAMERAS} cameras")
            fps, source = _usb_source(device) if "url" in device else _genicam_source(name, device)
        except InputError as error:
            lines.append(plain(f"  # Left out, {device.get('url') or 'serial ' + device['serial']}: {error}"))
            continue
        entry = [plain(f"  - name: {name}                # {device.get('vendor', 'USB')} {device['model']}"), *source]
        if "url" in device and rates:  # It is more likely the laptop's own webcam than a part of the rig.
            lines += [f"  # {line[2:]}" for line in entry]
        else:
            rates.append(fps)
            lines += entry
    if not rates:
        raise InputError(f"no camera that was found can be used ({lines[0].strip(' #')})")
    rate = f"fps: {min(rates):g}" if all(rates) else "# fps: 60  # The cameras do not state their rate: put it here."
    head = "# Check this rig with `wingstream doctor`, and start it with `wingstream run`. See docs/settings.md."
    species = "species: tadarida             # or bird, hawkmoth, or a species file of your own"
    cameras = "cameras:                      # in the order of the calibration, or by its names"
    return (line + "\n" for line in (head, "format: 1", rate, species, "", cameras, *lines, *TAIL.splitlines()))
