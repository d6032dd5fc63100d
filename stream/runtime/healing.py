"""Finds the processes that have died or hung. Live, it restarts them and tells them what they have missed."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stream.errors import InputError, RunError
from stream.graph import Graph
from stream.messages import Event
from stream.runtime.child import Child
from stream.runtime.pool import ABORT_GRACE_S, WorkerPool
from stream.runtime.progress import Progress
from stream.runtime.protocol import ENDED, Command, State
from stream.transport.codec import Packet

BACK_OFF_S = (0.0, 1.0, 2.0, 4.0, 5.0)  # before each try; after the last, the process is left off
UNPLUGGED_BACK_OFF_S = 0.25  # A camera is tried for ever. Each try looks for it for some seconds, at little cost.
HEALTHY_S = 30.0  # of running, after which earlier failures are forgotten
UNSYNCED_S = 1.0  # What a process was sent this long before it was last heard may not have reached the disk.
STANDING = ("shed", "watch", "captures", "requests", "status")  # topics whose last message holds until the next
MAX_MISSED_EVENTS = 1000
STANDSTILL_SHARE = 0.25  # of the watchdog's time: a longer gap between two checks means that the whole machine paused


@dataclass
class Outage:
    """From a process's failure until it runs again. Times are on the monotonic clock."""

    since_s: float  # when the process was last heard
    frame: int  # the run's at that time, or its camera's last
    report: dict[str, Any]  # the process's last
    failures: int = 0  # in a row
    retry_s: float = 0.0
    is_open: bool = True


def _has_camera(child: Child) -> bool:
    return any("stamps" in port.outputs and port.camera for port in child.ports)


class History:
    """The supervisor's messages that a restarted process must be sent again."""

    def __init__(self) -> None:
        self._standing: dict[tuple[str, str], Packet] = {}  # by topic and key
        self._events: deque[tuple[float, Packet]] = deque(maxlen=MAX_MISSED_EVENTS)  # each with when it was sent

    def remember(self, packet: Packet) -> None:
        topic = packet.topic.name
        if topic == "events":
            self._events.append((time.monotonic(), packet))
        elif topic in STANDING:
            is_one_off = getattr(packet.message, "last_frame", None) is not None  # a triggered capture
            if not is_one_off:
                self._standing[topic, getattr(packet.message, "key", "")] = packet

    def since(self, since_s: float) -> list[Packet]:
        events = [packet for sent_s, packet in self._events if sent_s >= since_s]
        return [*self._standing.values(), *events]


class Healer:
    def __init__(self, graph: Graph, pool: WorkerPool, progress: Progress, emit: Callable[[Event], None]) -> None:
        self.history = History()
        self.lost_nodes: list[str] = []  # of the processes that were left off
        self._graph = graph
        self._pool = pool
        self._progress = progress
        self._emit = emit
        self._outages: dict[str, Outage] = {}  # the latest of each process
        self._checked_s = 0.0

    def check(self, dead: list[Child]) -> None:
        now_s = time.monotonic()
        machine_paused = now_s - self._checked_s > STANDSTILL_SHARE * self._graph.watchdog_s
        self._checked_s = now_s
        for child in self._pool:
            if machine_paused:
                child.heard_s = now_s
            if child.state is State.DOWN:
                self._restart_when_due(child)
            elif child in dead and child.state not in ENDED:
                self.fail(child, RunError(f"process '{child.name}' {child.cause_of_death()}"))
            elif self._graph.live and not self._progress.stop_sent and child.is_hung(self._graph.watchdog_s):
                child.process.kill()
                self.fail(child, RunError(f"process '{child.name}' did not answer for {now_s - child.heard_s:.0f} s"))

    def fail(self, child: Child, error: Exception) -> None:
        """From files, raises the error. Live, the rest goes on: what the other cameras see cannot be had again."""
        if not self._graph.live or not self._progress.has_started:
            raise error
        earlier = self._outages.get(child.name)
        is_reported = earlier is not None and earlier.is_open
        is_unplugged = isinstance(error, InputError) and _has_camera(child)
        outage = self._count_failure(child)
        if is_unplugged:
            outage.retry_s = time.monotonic() + UNPLUGGED_BACK_OFF_S
        child.enter(State.DOWN)
        is_hopeless = outage.failures > len(BACK_OFF_S) and not is_unplugged
        if self._progress.stop_sent or is_hopeless:
            self._give_up(child, f"{error}; it is left off, and the run goes on without '{child.name}'")
        elif not is_reported:
            remedy = "It is being restarted." if is_unplugged else "It is being restarted; if this recurs, report it."
            self._emit(Event(kind="failed", text=str(error), fault=True, remedy=remedy, data=self._gap(child)))

    def rejoin(self) -> None:
        """Takes each restarted process through the steps that the others took together at the start."""
        for child in self._pool:
            if child.state is State.MADE:
                self._pool.connect(child)
            elif child.state is State.CONNECTED:
                self._resume(child)

    def _count_failure(self, child: Child) -> Outage:
        now_s = time.monotonic()
        earlier = self._outages.get(child.name)
        if earlier and earlier.is_open:
            outage = earlier
        else:
            silent_frames = round((now_s - child.heard_s) * self._progress.fps)
            last_frame = child.highest("frame") if _has_camera(child) else self._progress.frame_now() - silent_frames
            outage = Outage(child.heard_s, last_frame, child.report)
        if earlier and now_s - child.spawned_s < HEALTHY_S:
            outage.failures = earlier.failures + 1
        else:
            outage.failures = 1
        outage.retry_s = now_s + BACK_OFF_S[min(outage.failures, len(BACK_OFF_S)) - 1]
        self._outages[child.name] = outage
        return outage

    def _restart_when_due(self, child: Child) -> None:
        """A process that failed by itself has a moment to close its files and let go of its camera."""
        outage = self._outages[child.name]
        if time.monotonic() > child.heard_s + ABORT_GRACE_S:
            child.process.kill()
        if self._progress.stop_sent:
            self._give_up(child, f"'{child.name}' had not come back when the run ended")
        elif child.has_exited() and time.monotonic() >= outage.retry_s:
            self._pool.restart(child, outage.report)

    def _resume(self, child: Child) -> None:
        outage = self._outages[child.name]
        self._pool.start(child, self._progress.start_ns)
        for packet in self.history.since(outage.since_s - UNSYNCED_S):
            self._pool.deliver(child, packet)
        for other in self._pool:
            if other.state in ENDED:
                self._pool.send(child, Command.GONE, process=other.name)
        if self._progress.stop_sent:
            self._pool.send(child, Command.STOP)
        outage.is_open = False
        text = f"'{child.name}' is back after a gap of {time.monotonic() - outage.since_s:.1f} s"
        if _has_camera(child):  # Only its source knows when frames stopped, and whether they have come again.
            text = f"'{child.name}' has been restarted, and waits for frames"
        self._emit(Event(kind="restarted", text=text, data=self._gap(child)))

    def _give_up(self, child: Child, text: str) -> None:
        child.state = State.GONE
        child.process.kill()
        self.lost_nodes += [node.name for node in self._graph.nodes if node.process == child.name]
        self._pool.send_all(Command.GONE, process=child.name)
        remedy = "Mend the cause and start a new run when you can."
        self._emit(Event(kind="failed", text=text, fault=True, remedy=remedy, data=self._gap(child)))

    def _gap(self, child: Child) -> dict[str, Any]:
        return {"process": child.name, "from_frame": max(self._outages[child.name].frame, 0)}
