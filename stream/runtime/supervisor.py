"""Starts a graph's processes, connects them, watches them, and stops them in order."""

import contextlib
import dataclasses
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Any

import psutil
import zmq

from stream.clock import steady_ns, utc_offset_ns
from stream.errors import InputError, RunError
from stream.graph import Graph, Peers, Ports
from stream.messages import Event, Message, Shed, Status
from stream.runtime.child import Child
from stream.runtime.governor import Governor, shed_event, start_allowance_s
from stream.runtime.healing import Healer
from stream.runtime.pauses import Pauses
from stream.runtime.pool import WorkerPool
from stream.runtime.progress import Progress
from stream.runtime.protocol import ENDED, INPUT_ENDED, Command, Notice, State
from stream.transport.codec import Packet
from stream.transport.control import ControlServer

STEP_MS = 50  # the longest wait before processes are checked again
STATUS_EVERY_S = 0.4
STOP_GRACE_S = 20.0  # after which a live run that was told to stop is ended by force
RECENT_EVENTS = 50  # that a request for the status gets

Commands = dict[str, Callable[..., list[Message]]]


class Supervisor:
    """`commands` are the requests that the control socket takes; each gives messages for the graph."""

    def __init__(
        self,
        graph: Graph,
        watcher: Callable[[Message], None] = lambda message: None,
        commands: Commands | None = None,
        peers: Peers | None = None,
    ) -> None:
        self.graph = graph
        self._watcher = watcher
        self._commands = commands or {}
        self._peers = peers or Peers()
        self._own_utc_offset_ns = utc_offset_ns()
        self._zmq = zmq.Context()
        self.control = ControlServer(self._zmq)
        self._progress = Progress(graph.fps, graph.live)
        self._pool = WorkerPool(self._zmq, graph, self._utc_offset_ns(), self._peers.joined)
        self._healer = Healer(graph, self._pool, self._progress, self.emit)
        self._governor = Governor()
        self._pauses = Pauses()
        self._events: deque[dict[str, Any]] = deque(maxlen=RECENT_EVENTS)
        self._next_status_s = 0.0
        self.stop_reason = ""

    def stop(self, reason: str = "Stopped by the user") -> None:
        """Ends the run in order. Safe to call from a signal handler or another thread."""
        if not self.was_stopped:
            self.stop_reason = reason
            self._progress.stop_asked_s = time.monotonic()

    @property
    def was_stopped(self) -> bool:
        return self._progress.stop_asked_s is not None

    @property
    def lost_nodes(self) -> list[str]:
        """The nodes that a live run had to go on without."""
        return self._healer.lost_nodes

    def run(self) -> dict[str, Any]:
        """Returns the final status; raises InputError or RunError with the cause of a failure."""
        try:
            self._pool.launch()
            while not self._is_over():
                self._step()
            return self.status()
        except (InputError, RunError) as error:
            self.emit(Event(kind="failed", text=str(error), fault=True, remedy="The run has ended."), shown=False)
            raise
        except KeyboardInterrupt:
            self.emit(Event(kind="end", text="Stopped by force", fault=True, remedy="The last results may be missing."))
            raise
        finally:
            self.control.close()
            self._pool.shut_down()
            self._zmq.destroy(linger=0)

    def status(self) -> dict[str, Any]:
        return {
            "state": self._progress.phase,
            "live": self.graph.live,
            "address": self.control.address,
            "frame": self._progress.frame,
            "elapsed_s": self._progress.elapsed_s(),
            "shed": self._governor.shed,
            "memory_mb": psutil.Process().memory_info().rss / 1e6 + sum(child.memory_mb() for child in self._pool),
            "open_files": sum(child.open_files() for child in self._pool),
            "processes": {child.name: child.status() for child in self._pool},
            "host": self._peers.name,
            "nodes": {name: figures for child in self._pool for name, figures in child.nodes()},
        }

    def emit(self, message: Message, shown: bool = True) -> None:
        """Gives a message, dated now unless it has a date, to every node that takes its topic."""
        if not message.frame:
            frame = self._progress.frame_now()
            message = dataclasses.replace(message, frame=frame, time_s=frame / self._progress.fps)
        packet = Packet.of(message)
        self._healer.history.remember(packet)
        for child in self._pool:
            if not child.is_rejoining:  # It gets the message from the history.
                self._pool.deliver(child, packet)
        if isinstance(message, Event):
            self._events.append(vars(message))
        if shown:
            self._watcher(message)

    def _is_over(self) -> bool:
        stopped_before_start = self.was_stopped and not self._progress.has_started
        return stopped_before_start or self._pool.all_in(*ENDED)

    def _utc_offset_ns(self) -> int:
        """From the steady clock to the run's UTC, which is the hub's."""
        return self._own_utc_offset_ns + self._peers.clock_offset_ns

    def _step(self) -> None:
        ready = dict(zmq.zmq_poll([(self._pool.socket, zmq.POLLIN), (self.control.socket, zmq.POLLIN)], STEP_MS))
        # The dead are listed before the notices are read, so that the cause that a process gave is heard first.
        dead = [child for child in self._pool if child.has_exited()]
        for child, notice in self._pool.notices():
            self._handle_notice(child, notice)
        self._healer.check(dead)
        for event in self._pauses.look():
            if self.graph.live and self._progress.phase == "running":
                self.emit(event)
        if self.control.socket in ready:
            self.control.answer(self._answer)
        if self._progress.has_started:
            self._healer.rejoin()
            self._advance_ending()
        else:
            self._advance_starting()
        if time.monotonic() >= self._next_status_s and not self._progress.closing:
            self._next_status_s = time.monotonic() + STATUS_EVERY_S
            self._govern()
            self._pool.set_clock(self._utc_offset_ns())
            self.emit(Status(data=self.status()))

    def _handle_notice(self, child: Child, notice: dict[str, Any]) -> None:
        if notice["what"] == Notice.FAILED:
            self._healer.fail(child, _error_of(notice))
            return
        child.heard_s = time.monotonic()
        if "report" in notice:
            child.report = notice["report"]
            self._progress.reach(child.highest("frame"))
        match notice["what"]:
            case Notice.MADE:
                child.state = State.MADE
                child.ports = [Ports(**fields) for fields in notice["ports"]]
            case Notice.CONNECTED | Notice.DRAINED | Notice.DONE:
                child.state = State(notice["what"])
            case Notice.EVENT:
                self.emit(Packet.from_wire(notice["wire"]).message)
            case Notice.PROPOSE:
                self._pool.send(child, Command.AGREED, value=self._peers.agree(notice["key"], notice["value"]))
            case Notice.ASK:
                with contextlib.suppress(InputError):  # The run is ending.
                    self._answer(notice["request"])

    def _advance_starting(self) -> None:
        """Moves the graph on to its next step once every process has taken the present one."""
        if self._pool.all_in(State.MADE):
            self._pool.lay_edges()
            for child in self._pool:
                self._pool.connect(child)
        elif self._pool.all_in(State.CONNECTED):
            start_ns = self._peers.start_ns(steady_ns() + self._pool.utc_offset_ns)
            if start_ns:
                self._start(start_ns)

    def _start(self, start_ns: int) -> None:
        self._progress.started_s = time.monotonic()
        self._progress.start_ns = start_ns
        self.control.announce()
        for child in self._pool:
            self._pool.start(child, start_ns)
        if self.graph.live:
            now = datetime.now().astimezone()
            local = {"local": now.isoformat(timespec="milliseconds")}
            self.emit(Event(kind="start", text=f"Started at {now:%H:%M:%S}", data=local), shown=False)

    def _advance_ending(self) -> None:
        """The sources stop, the end of their messages runs down the edges, and those that take events close last."""
        senders = {edge.sender for edge in self._pool.edges}
        linked = senders | {edge.receiver for edge in self._pool.edges}
        input_has_ended = bool(linked) and all(self._pool[name].state in INPUT_ENDED for name in linked)
        if (self.was_stopped or input_has_ended) and not self._progress.stop_sent:
            self._progress.stop_sent = True
            self._pool.send_all(Command.STOP)
        for child in self._pool:
            if child.state is State.DRAINED and child.name in senders:  # Others wait for the end of its messages.
                child.state = State.CLOSING
                self._pool.send(child, Command.CLOSE)
        if not self._progress.closing and self._pool.all_in(*INPUT_ENDED):
            self._close()
        self._check_stop_deadline()

    def _close(self) -> None:
        self._progress.closing = True
        self.emit(Status(data=self.status()))
        text = self.stop_reason or "End of input"
        self.emit(Event(kind="end", text=text, data={"stopped": self.was_stopped}), shown=False)
        self._pool.send_all(Command.CLOSE)

    def _check_stop_deadline(self) -> None:
        asked_s = self._progress.stop_asked_s
        if self.graph.live and asked_s is not None and time.monotonic() > asked_s + STOP_GRACE_S:
            stuck = [child.name for child in self._pool if child.state not in ENDED]
            raise RunError(f"still waiting for {', '.join(stuck)} {STOP_GRACE_S:.0f} s after the stop; ended by force")

    def _govern(self) -> None:
        if not self.graph.live or self._progress.stop_sent:
            return
        elapsed_s = self._progress.elapsed_s()
        behind_s = max((child.highest("behind_s") for child in self._pool if child.state is State.RUNNING), default=0.0)
        if self._governor.update(elapsed_s, behind_s - start_allowance_s(elapsed_s)):
            self.emit(Shed(work=self._governor.shed), shown=False)
            self.emit(shed_event(self._governor.shed))

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        command = request.pop("command")
        if command == "stop" and self._peers.name:
            self.stop()
            return {}
        if command == "status":
            return {**self.status(), "events": list(self._events)}
        if not self._progress.has_started or self._progress.closing:
            raise InputError("the run is starting or ending; try again while it runs")
        for message in self._commands[command](**request):
            self.emit(message)
        return {"frame": self._progress.frame}


def _error_of(failure: dict[str, Any]) -> Exception:
    if failure["bad_input"]:
        return InputError(failure["text"])
    error = RunError(f"node '{failure['node']}' failed: {failure['type']}: {failure['text']}")
    error.add_note(failure["trace"])
    return error
