"""How the hosts of a run find each other: they compare rigs, share one description, one clock and one start."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import zmq

from stream.errors import InputError
from stream.graph import Peers
from stream.topics import TOPICS
from stream.transport.codec import MalformedError, pack, unpack
from stream.transport.control import request
from stream.transport.keys import Key

VERSIONS = {topic.name: topic.version for topic in TOPICS.values()}
ASK_MS, ASK_EVERY_S = 1000, 0.2
PINGS, PING_EVERY_S = 12, 0.5  # of which the one with the shortest round trip sets the clock
START_AHEAD_NS = 400_000_000  # for every host to hear of the start before it comes
TELL_CLOCK_EVERY_S = 300.0


class Hub(Peers):
    """Answers the other hosts, and users afar, in a thread of its own."""

    def __init__(self, name: str, others: list[str], rig: dict[str, Any], key: Key, address: str) -> None:
        super().__init__()
        self.name, self._others, self._rig = name, others, rig
        self.cameras: dict[str, dict[str, Any]] = {}  # by host, as each describes its own
        self.run: dict[str, Any] | None = None
        self.control, self.complaints = "", deque[str](maxlen=8)
        self._ready, self._joins, self._start_ns = set[str](), Counter[str](), 0
        self._utc_offset_ns, self._closing = time.time_ns() - time.monotonic_ns(), False
        self._socket = zmq.Context().socket(zmq.REP)
        self._guard = key.serve(self._socket, address)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @property
    def missing(self) -> list[str]:
        return [name for name in self._others if name not in self.cameras]

    def start_ns(self, now_ns: int) -> int | None:
        if not self._start_ns and self._ready >= set(self._others):
            self._start_ns = now_ns + START_AHEAD_NS
        return self._start_ns if 0 < self._start_ns <= now_ns else None

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._guard.stop()
        self._socket.close()

    def _serve(self) -> None:
        while not self._closing:
            if self._socket.poll(100):
                try:
                    reply = self._answer(unpack(self._socket.recv_multipart()[0]))
                except InputError as error:
                    reply = {"error": str(error)}
                except (MalformedError, KeyError, TypeError, AttributeError):
                    reply = {"error": "that is not a request that this run understands"}
                self._socket.send(pack(reply))

    def _answer(self, asked: dict[str, Any]) -> dict[str, Any]:
        match asked["command"]:
            case "ping":
                return {"ns": time.monotonic_ns() + self._utc_offset_ns}
            case "agree":
                return {"value": self.agree(asked["key"], asked["value"])}
            case "ready":
                self._ready.add(asked["host"])
                return {"start_ns": self._start_ns}
            case "hello":
                self._check(asked)
                self.cameras[host := asked["host"]] = asked["cameras"]
                self._joins[host] += bool(self.run and self._start_ns)
                return {"run": self.run, "joined": self._joins[host]}
        if not self.control:
            raise InputError("the run is starting; try again while it runs")
        return request(self.control, key_file=None, **asked)

    def _check(self, hello: dict[str, Any]) -> None:
        differing = [section for section in self._rig if hello["rig"].get(section) != self._rig[section]]
        if hello["versions"] != VERSIONS or differing:
            cause = (
                f"rig differs in '{differing[0]}'"
                if hello["versions"] == VERSIONS
                else "messages are of another version"
            )
            self.complaints.append(text := f"host '{hello['host']}' was refused, as its {cause}")
            raise InputError(f"{text}; give every host the hub's rig file, options and release")


class Member(Peers):
    """A camera host. It keeps its clock on the hub's for as long as it runs."""

    def __init__(self, name: str, key: Key, address: str, say: Callable[[str], None]) -> None:
        super().__init__()
        self.name, self._key, self._address, self._say = name, key, address, say
        self._utc_offset_ns, self._closing = time.time_ns() - time.monotonic_ns(), threading.Event()
        self._pings: deque[tuple[int, int]] = deque(maxlen=PINGS)  # round trip, and offset
        self._lock, self._zmq, self.control = threading.Lock(), zmq.Context(), ""
        self._socket = self._zmq.socket(zmq.REQ)
        self._socket.req_relaxed = self._socket.req_correlate = True
        self._socket.immediate, self._socket.sndtimeo = True, ASK_MS
        key.connect(self._socket, address)

    def join(self, rig: dict[str, Any], cameras: dict[str, Any]) -> dict[str, Any]:
        """Waits for the hub and the other hosts, and returns the run's description."""
        for turn in range(1 << 60):
            if (reply := self._ask("hello", rig=rig, cameras=cameras, versions=VERSIONS)).get("run"):
                break
            if turn in (2, 100):
                self._say(
                    "Waiting for the other hosts"
                    if reply
                    else f"Waiting for the hub at {self._address} to accept this key"
                )
            time.sleep(ASK_EVERY_S)
        self.joined = reply["joined"]
        for _ in range(PINGS):
            self._ping()
        threading.Thread(target=self._keep_time, daemon=True).start()
        return reply["run"]

    def agree(self, key: str, value: Any) -> Any:
        return super().agree(key, self._ask("agree", key=key, value=value).get("value", value))

    def start_ns(self, now_ns: int) -> int | None:
        start_ns = self._ask("ready").get("start_ns", 0)
        return start_ns if 0 < start_ns <= now_ns else None

    def close(self) -> None:
        self._closing.set()

    def _ask(self, command: str, **arguments: Any) -> dict[str, Any]:
        """Empty if the hub does not answer."""
        with self._lock:
            try:
                self._socket.send(pack({"command": command, "host": self.name, **arguments}))
                reply = unpack(self._socket.recv(zmq.NOBLOCK)) if self._socket.poll(ASK_MS) else {}
            except zmq.Again:
                return {}
        if "error" in reply:
            raise InputError(reply["error"])
        return reply

    def _ping(self) -> None:
        before_ns, reply, after_ns = time.monotonic_ns(), self._ask("ping"), time.monotonic_ns()
        if reply:
            self._pings.append((after_ns - before_ns, reply["ns"] - (before_ns + after_ns) // 2 - self._utc_offset_ns))
            self.clock_offset_ns = min(self._pings)[1]

    def _keep_time(self) -> None:
        next_telling_s = 0.0
        while not self._closing.wait(PING_EVERY_S):
            self._ping()
            if self.control and self._pings and time.monotonic() > next_telling_s:
                try:
                    request(self.control, "clock", offset_ns=min(self._pings)[1], round_trip_ns=min(self._pings)[0])
                    next_telling_s = time.monotonic() + TELL_CLOCK_EVERY_S
                except InputError:  # The run has not started yet.
                    pass
