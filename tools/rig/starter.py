"""`wingstream init`: a commented rig file for the cameras that are plugged in."""

import json
from collections.abc import Iterator

from nodes.acquire.probe import describe_camera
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


def rig_lines(found: list[dict[str, str]]) -> Iterator[str]:
    """A camera that cannot be used is listed as a comment, with the reason."""
    lines = []
    rates = list[float]()
    for device in found:
        spec = GenICam(serial=device["serial"], producer=device["producer"])
        name = f"cam{len(rates) + 1}"
        try:
            if len(rates) == MAX_CAMERAS:
                raise InputError(f"a rig has at most {MAX_CAMERAS} cameras")
            camera = describe_camera(name, spec, Sync(), None)
        except InputError as error:
            lines.append(plain(f"  # Left out, serial {spec.serial}: {error}"))
            continue
        rates.append(camera["fps"])
        lines += [
            plain(f"  - name: {name}                # {device['vendor']} {device['model']}"),
            "    genicam:",
            f"      serial: {json.dumps(spec.serial)}",
            f"      producer: {json.dumps(spec.producer, ensure_ascii=False)}",
            "      features:",
            *(f"        {feature}: {camera['features'][feature]}" for feature in KEPT),
        ]
    if not rates:
        raise InputError(f"no camera that was found can be used ({lines[0].strip(' #')})")
    rate = f"fps: {min(rates):g}" if all(rates) else "# fps: 60  # The cameras do not state their rate: put it here."
    head = "# Check this rig with `wingstream doctor`, and start it with `wingstream run`. See docs/settings.md."
    species = "species: tadarida             # or bird, hawkmoth, or a species file of your own"
    cameras = "cameras:                      # in the order of the calibration, or by its names"
    return (line + "\n" for line in (head, "format: 1", rate, species, "", cameras, *lines, *TAIL.splitlines()))
