"""How the hosts of a run find each other: they compare rigs, share one description, one clock and one start."""

import contextlib
import itertools
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import zmq

from stream.clock import steady_ns, utc_offset_ns
from stream.errors import InputError
from stream.graph import Peers
from stream.topics import TOPICS
from stream.transport.codec import pack, unpack
from stream.transport.control import answer_request, request
from stream.transport.keys import Key

VERSIONS = {topic.name: topic.version for topic in TOPICS.values()}
REPLY_TIMEOUT_MS = 1000
HELLO_EVERY_S = 0.2
TELL_WAITING_AT_TRIES = (2, 100)  # soon, and once more in case the reason has changed
CLOSING_POLL_MS = 100  # between the hub's checks of whether it is to close
MAX_COMPLAINTS = 8
PINGS = 12  # of which the one with the shortest round trip sets the clock
PING_EVERY_S = 0.5
START_AHEAD_NS = 400_000_000  # for every host to hear of the start before it comes
TELL_CLOCK_EVERY_S = 300.0


class Ping(NamedTuple):
    round_trip_ns: int
    offset_ns: int  # to add to this host's UTC for the hub's


class Hub(Peers):
    """Answers the other hosts, and users afar, in a thread of its own."""

    def __init__(self, name: str, others: list[str], rig: dict[str, Any], key: Key, address: str) -> None:
        super().__init__()
        self.name = name
        self._others = others
        self._rig = rig
        self.cameras: dict[str, dict[str, Any]] = {}  # by host, as each describes its own
        self.run: dict[str, Any] | None = None
        self.control = ""  # the address of this host's supervisor, once it has one
        self.complaints: deque[str] = deque(maxlen=MAX_COMPLAINTS)  # about hosts that were refused
        self._ready: set[str] = set()
        self._rejoins: Counter[str] = Counter()
        self._start_ns = 0
        self._utc_offset_ns = utc_offset_ns()
        self._closing = False
        self._socket = zmq.Context().socket(zmq.REP)
        self._authenticator = key.serve(self._socket, address)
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
        self._authenticator.stop()
        self._socket.close()

    def _serve(self) -> None:
        while not self._closing:
            if self._socket.poll(CLOSING_POLL_MS):
                answer_request(self._socket, self._answer)

    def _answer(self, asked: dict[str, Any]) -> dict[str, Any]:
        match asked["command"]:
            case "ping":
                return {"ns": steady_ns() + self._utc_offset_ns}
            case "agree":
                return {"value": self.agree(asked["key"], asked["value"])}
            case "ready":
                self._ready.add(asked["host"])
                return {"start_ns": self._start_ns}
            case "hello":
                self._check(asked)
                host = asked["host"]
                self.cameras[host] = asked["cameras"]
                if self.run and self._start_ns:
                    self._rejoins[host] += 1
                return {"run": self.run, "joined": self._rejoins[host]}
        if not self.control:
            raise InputError("the run is starting; try again while it runs")
        return request(self.control, key_file=None, **asked)

    def _check(self, hello: dict[str, Any]) -> None:
        differing = [section for section in self._rig if hello["rig"].get(section) != self._rig[section]]
        if hello["versions"] != VERSIONS:
            cause = "messages are of another version"
        elif differing:
            cause = f"rig differs in '{differing[0]}'"
        else:
            return
        complaint = f"host '{hello['host']}' was refused, as its {cause}"
        self.complaints.append(complaint)
        raise InputError(f"{complaint}; give every host the hub's rig file, options and release")


class Member(Peers):
    """A camera host. It keeps its clock on the hub's for as long as it runs."""

    def __init__(self, name: str, key: Key, address: str, say: Callable[[str], None]) -> None:
        super().__init__()
        self.name = name
        self.control = ""  # the address of this host's supervisor, once it has one
        self._address = address
        self._say = say
        self._utc_offset_ns = utc_offset_ns()
        self._closing = threading.Event()
        self._pings: deque[Ping] = deque(maxlen=PINGS)
        self._lock = threading.Lock()  # The clock's thread shares the socket.
        self._zmq = zmq.Context()
        self._socket = self._zmq.socket(zmq.REQ)
        self._socket.req_relaxed = self._socket.req_correlate = True
        self._socket.immediate = True
        self._socket.sndtimeo = REPLY_TIMEOUT_MS
        key.connect(self._socket, address)

    def join(self, rig: dict[str, Any], cameras: dict[str, Any]) -> dict[str, Any]:
        """Waits for the hub and the other hosts, and returns the run's description."""
        for tries in itertools.count():
            reply = self._ask("hello", rig=rig, cameras=cameras, versions=VERSIONS)
            if reply.get("run"):
                break
            if tries in TELL_WAITING_AT_TRIES:
                awaited = "the other hosts" if reply else f"the hub at {self._address} to accept this key"
                self._say(f"Waiting for {awaited}")
            time.sleep(HELLO_EVERY_S)
        self.joined = reply["joined"]
        for _ in range(PINGS):
            self._ping()
        threading.Thread(target=self._follow_clock, daemon=True).start()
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
                reply = unpack(self._socket.recv(zmq.NOBLOCK)) if self._socket.poll(REPLY_TIMEOUT_MS) else {}
            except zmq.Again:
                return {}
        if "error" in reply:
            raise InputError(reply["error"])
        return reply

    def _ping(self) -> None:
        """The hub is taken to have read its clock half way through the round trip."""
        sent_ns = steady_ns()
        reply = self._ask("ping")
        answered_ns = steady_ns()
        if reply:
            midway_utc_ns = (sent_ns + answered_ns) // 2 + self._utc_offset_ns
            self._pings.append(Ping(answered_ns - sent_ns, reply["ns"] - midway_utc_ns))
            self.clock_offset_ns = min(self._pings).offset_ns

    def _follow_clock(self) -> None:
        next_telling_s = 0.0
        while not self._closing.wait(PING_EVERY_S):
            self._ping()
            if self.control and self._pings and time.monotonic() > next_telling_s:
                best = min(self._pings)
                with contextlib.suppress(InputError):  # The run has not started yet.
                    request(self.control, "clock", offset_ns=best.offset_ns, round_trip_ns=best.round_trip_ns)
                    next_telling_s = time.monotonic() + TELL_CLOCK_EVERY_S
