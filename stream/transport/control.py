"""The control socket of a run, and how other programs on this machine find it."""

import contextlib
import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import zmq

from stream.errors import InputError
from stream.transport.codec import MalformedError, pack, unpack
from stream.transport.keys import Key

REPLY_TIMEOUT_S = 5.0
MAX_REQUEST_BYTES = 1 << 20
TIME_SLACK_S = 2  # File times are coarse. A process that began later than this after a notice has only reused its pid.


def private_folder() -> Path:
    """A folder of this user's alone, for notices of running graphs and for locks."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()) / f"wingstream-{user}"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and folder.stat().st_uid != user:
        raise InputError(f"{folder} belongs to another user; remove it, or set XDG_RUNTIME_DIR")
    return folder


def running_addresses() -> list[str]:
    """Notices are empty files called PID-PORT.run, so that even a full disk can hold one."""
    addresses = []
    for notice in sorted(private_folder().glob("*.run")):
        pid, port = map(int, notice.stem.split("-"))
        if _is_running(pid, notice):
            addresses.append(f"127.0.0.1:{port}")
        else:
            notice.unlink(missing_ok=True)
    return addresses


def _is_running(pid: int, notice: Path) -> bool:
    try:
        process = psutil.Process(pid)
        wrote_notice = process.create_time() < notice.stat().st_mtime + TIME_SLACK_S
        return wrote_notice and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, OSError):
        return False


def find_run(address: str | None) -> str:
    addresses = [address] if address else running_addresses()
    if not addresses:
        raise InputError("no run was found on this machine; start one with 'wingstream run' or 'wingstream demo'")
    if len(addresses) > 1:
        raise InputError(f"several runs are going ({', '.join(addresses)}); give the address of one")
    return addresses[0].removeprefix("tcp://")


def request(address: str | None, command: str, key_file: Path | None = None, **arguments: Any) -> dict[str, Any]:
    address = find_run(address)
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger = 0
        try:
            if key_file:
                Key.read(key_file).connect(socket, address)
            else:
                socket.connect(f"tcp://{address}")
        except zmq.ZMQError:
            raise InputError(f"'{address}' is not an address; give HOST:PORT, as the run printed it") from None
        socket.send(pack({"command": command, **arguments}))
        if not socket.poll(int(1000 * REPLY_TIMEOUT_S)):
            raise InputError(f"no run answers at {address}; check the address that it printed, and from afar, the key")
        reply = unpack(socket.recv())
    if "error" in reply:
        raise InputError(reply["error"])
    return reply


def answer_request(socket: zmq.Socket[bytes], handle: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
    """Takes one request from a REP socket and replies, with an error if the request is bad."""
    parts = socket.recv_multipart()
    try:
        reply = handle(unpack(parts[0]))
    except InputError as error:
        reply = {"error": str(error)}
    except (MalformedError, KeyError, TypeError, AttributeError):
        reply = {"error": "that is not a request that this run understands"}
    socket.send(pack(reply))


class ControlServer:
    """Listens on loopback only."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], port: int = 0) -> None:
        self.socket = context.socket(zmq.REP)
        self.socket.maxmsgsize = MAX_REQUEST_BYTES
        try:
            self.socket.bind(f"tcp://127.0.0.1:{port or '*'}")
        except zmq.ZMQError as error:
            raise InputError(f"control port {port}: {error.strerror}; choose another") from None
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")
        self._notice = private_folder() / f"{os.getpid()}-{self.address.rpartition(':')[2]}.run"

    def announce(self) -> None:
        self._notice.touch()

    def answer(self, handle: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        answer_request(self.socket, handle)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._notice.unlink()
