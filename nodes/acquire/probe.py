"""Asks about cameras in a short-lived process, as a process that has loaded a producer cannot load it again."""

import json
import subprocess
import sys
from typing import Any

from nodes.acquire.gentl import GenTLCamera, find_producers, identity, open_harvester
from stream.config.rig import GenICam, Sync
from stream.errors import InputError

TIMEOUT_S = 60.0  # for a producer to load, find its cameras and set one up
MARK = "wingstream-probe:"  # Producers print lines of their own.


def list_cameras(producer: str | None) -> list[dict[str, str]]:
    return _ask({"producer": producer})


def describe_camera(name: str, spec: GenICam, sync: Sync, fps: float | None) -> dict[str, Any]:
    """The camera's size, rate, identity and features, once it is set up as the rig file says."""
    return _ask({"name": name, "spec": spec.model_dump(), "sync": sync.model_dump(), "fps": fps})


def _ask(question: dict[str, Any]) -> Any:
    command = [sys.executable, "-P", "-m", "nodes.acquire.probe", json.dumps(question)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=TIMEOUT_S)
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
        found: dict[str, dict[str, str]] = {}
        for producer in map(str, find_producers(question["producer"])):
            for device in map(identity, open_harvester(producer).device_info_list):
                found.setdefault(device["serial"], device | {"producer": producer})
        return list(found.values())
    camera = GenTLCamera(question["name"], GenICam(**question["spec"]), Sync(**question["sync"]), question["fps"])
    try:
        return camera.describe()
    finally:
        camera.close()


if __name__ == "__main__":
    try:
        print(MARK + json.dumps({"value": _answer(json.loads(sys.argv[1]))}), flush=True)
    except InputError as error:
        print(MARK + json.dumps({"error": str(error)}), flush=True)
