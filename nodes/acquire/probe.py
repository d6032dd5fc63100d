"""Asks about cameras in a short-lived process, as a process that has loaded a producer cannot load it again."""

import json
import subprocess
import sys
from typing import Any

from nodes.acquire.gentl import GenTLCamera, find_producers, identity, not_found, open_harvester
from nodes.acquire.rate import PATIENCE_S, is_enough, measure_rate
from nodes.acquire.timing import Arrival
from stream.clock import steady_ns
from stream.config.rig import GenICam, Sync
from stream.errors import InputError, warn

TIMEOUT_S = 60.0  # for a producer to load, find its cameras and set one up
MARK = "wingstream-probe:"  # Producers print lines of their own.
NO_PRODUCER = (
    "no camera found, as there is no GenTL producer; install the camera vendor's driver, and "
    "set GENICAM_GENTL64_PATH to the folder of its .cti file"
)


def list_cameras(producer: str | None) -> list[dict[str, str]]:
    """Each producer has a process to itself, so that one that does not load, or crashes, hides no other's cameras."""
    found: dict[str, dict[str, str]] = {}
    for path in map(str, find_producers(producer)):
        try:
            for device in _ask({"producer": path}):
                found.setdefault(device["serial"], device | {"producer": path})
        except InputError as error:
            if producer:
                raise
            warn(str(error) if path in str(error) else f"{path}: {error}")
    return list(found.values())


def describe_camera(name: str, spec: GenICam, sync: Sync, fps: float | None) -> dict[str, Any]:
    """The camera's size, rate, identity and features, once it is set up as the rig file says."""
    producers = [str(path) for path in find_producers(spec.producer)]
    if not producers:
        raise InputError(NO_PRODUCER)
    if len(producers) > 1:
        by_serial = {device["serial"]: device["producer"] for device in list_cameras(None)}
        if spec.serial not in by_serial:
            raise not_found(name, spec.serial, list(by_serial))
        producers = [by_serial[spec.serial]]
    asked = spec.model_dump() | {"producer": producers[0]}
    return _ask({"name": name, "spec": asked, "sync": sync.model_dump(), "fps": fps})


def _ask(question: dict[str, Any]) -> Any:
    command = [sys.executable, "-P", "-m", "nodes.acquire.probe", json.dumps(question)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        raise InputError("the camera's producer does not answer; switch the camera off and on") from None
    if MARK not in done.stdout:
        last_line = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
        raise InputError(f"the camera's producer failed ({last_line}); check it with the vendor's own viewer")
    answer = json.loads(done.stdout.partition(MARK)[2].splitlines()[0])
    if "error" in answer:
        raise InputError(answer["error"])
    return answer["value"]


def _answer(question: dict[str, Any]) -> Any:
    if "spec" not in question:
        harvester = open_harvester(question["producer"])
        harvester.update()
        return [identity(device) for device in harvester.device_info_list]
    name, sync = question["name"], Sync(**question["sync"])
    camera = GenTLCamera(name, GenICam(**question["spec"]), sync, question["fps"])
    try:
        awaits_us = sync.mode == "software" or (sync.mode == "hardware" and sync.primary not in (None, name))
        return camera.describe() | ({} if awaits_us else measure_rate(_trial(camera)))
    finally:
        camera.close()


def _trial(camera: GenTLCamera) -> list[Arrival]:
    arrivals: list[Arrival] = []
    camera.start(buffers=0)
    heard_ns = steady_ns()
    while not is_enough(arrivals) and steady_ns() - heard_ns < 1e9 * PATIENCE_S:
        if fetched := camera.fetch():
            heard_ns = steady_ns()
            arrivals.append(Arrival(*fetched[1:], heard_ns))
    return arrivals


if __name__ == "__main__":
    try:
        print(MARK + json.dumps({"value": _answer(json.loads(sys.argv[1]))}), flush=True)
    except InputError as error:
        print(MARK + json.dumps({"error": str(error)}), flush=True)
