"""Starts a graph's processes, connects them, watches them, and stops them in order."""

import dataclasses
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Any

import psutil
import zmq

from stream.child import Child
from stream.codec import Packet, pack, unpack
from stream.control import ControlServer
from stream.errors import InputError, RunError
from stream.governor import Governor
from stream.graph import Edge, Graph, Ports, find_edges
from stream.messages import Event, Message, Shed, Status
from stream.transport import free_address

STATUS_S = 0.4
ABORT_GRACE_S = 2.0  # for the other processes to close their files after one has failed
STOP_GRACE_S = 20.0  # without progress, after which a live run that was told to stop is ended
START_GRACE_S = 6.0  # The first frames wait while the background is learnt; that backlog is forgiven over this time.
START_BACKLOG_S = 0.5
RECENT_EVENTS = 50

Commands = dict[str, Callable[..., list[Message]]]


class Supervisor:
    """`commands` are the requests that the control socket takes; each gives messages for the graph."""

    def __init__(
        self, graph: Graph, watcher: Callable[[Message], None] = lambda message: None, commands: Commands | None = None
    ) -> None:
        self.graph, self._watcher, self._commands = graph, watcher, commands or {}
        self._zmq = zmq.Context()
        self.control = ControlServer(self._zmq)
        self._workers = self._zmq.socket(zmq.ROUTER)
        self._workers.sndhwm = self._workers.rcvhwm = 0
        self._workers.bind(address := free_address())
        self._orders: dict[str, Any] = {
            "address": address,
            "run": graph.run,
            "live": graph.live,
            "import_folders": graph.import_folders,
            "utc_offset_ns": time.time_ns() - time.monotonic_ns(),
        }
        self._children: dict[str, Child] = {}
        self._edges: list[Edge] = []
        self._agreed: dict[str, Any] = {}
        self._governor = Governor()
        self._events: deque[dict[str, Any]] = deque(maxlen=RECENT_EVENTS)
        self._started: float | None = None
        self._stop_asked: float | None = None
        self._stop_sent = self._closing = False
        self._next_status = 0.0
        self._frame, self._frame_heard = 0, 0.0
        self.lost_nodes: list[str] = []

    def stop(self) -> None:
        """Ends the run in order. Safe to call from a signal handler or another thread."""
        self._stop_asked = self._stop_asked or time.monotonic()

    def run(self) -> dict[str, Any]:
        """Returns the final status; raises InputError or RunError with the cause of a failure."""
        try:
            for name in self.graph.processes:
                nodes = [dataclasses.asdict(node) for node in self.graph.nodes if node.process == name]
                self._children[name] = Child(name, {**self._orders, "nodes": nodes})
            for child in self._children.values():
                child.send_orders()
            while not self._all("done", "gone") and not (self._stop_asked and self._started is None):
                self._step()
            return self.status()
        except (InputError, RunError) as error:
            self.emit(Event(kind="failed", text=str(error), fault=True, remedy="The run has ended."), shown=False)
            raise
        finally:
            self._shut_down()

    def status(self) -> dict[str, Any]:
        children = self._children.values()
        state = "starting" if self._started is None else "stopping" if self._stop_sent else "running"
        return {
            "state": "stopped" if self._closing else state,
            "live": self.graph.live,
            "address": self.control.address,
            "frame": self._frame,
            "elapsed_s": self._elapsed_s(),
            "shed": self._governor.shed,
            "memory_mb": psutil.Process().memory_info().rss / 1e6 + sum(child.memory_mb() for child in children),
            "processes": {
                c.name: {"pid": c.process.pid, "state": c.state, "cpu_s": c.report["cpu_s"]} for c in children
            },
            "nodes": {name: figures for child in children for name, figures in child.report["nodes"].items()},
        }

    def emit(self, message: Message, shown: bool = True) -> None:
        """Gives a message, dated now unless it has a date, to every node that takes its topic."""
        if not message.frame:
            fps = self.graph.run.get("fps", 1.0)
            frame = self._frame + round(
                fps * min(time.monotonic() - self._frame_heard, 1.0) * self.graph.live * bool(self._frame)
            )
            message = dataclasses.replace(message, frame=frame, time_s=frame / fps)
        packet = Packet.of(message)
        for child in self._children.values():
            if child.takes(packet.topic.name):
                self._send(child, "deliver", wire=packet.wire)
        if isinstance(message, Event):
            self._events.append(vars(message))
        if shown:
            self._watcher(message)

    def _step(self) -> None:
        ready = dict(zmq.zmq_poll([(self._workers, zmq.POLLIN), (self.control.socket, zmq.POLLIN)], 50))
        dead = [child for child in self._children.values() if child.process.poll() is not None]
        while self._workers.poll(0):  # After looking for the dead, so that their last words are heard first.
            identity, payload = self._workers.recv_multipart()
            self._hear(self._children[identity.decode().rpartition("#")[0]], unpack(payload))
        for child in dead:
            if child.state not in ("done", "gone"):
                self._fail(child, RunError(f"process '{child.name}' {child.cause_of_death()}"))
        if self.control.socket in ready:
            self.control.answer(self._answer)
        self._advance()
        if time.monotonic() >= self._next_status and not self._closing:
            self._next_status = time.monotonic() + STATUS_S
            self._govern()
            self.emit(Status(data=self.status()))

    def _hear(self, child: Child, news: dict[str, Any]) -> None:
        what = news["what"]
        if "report" in news:
            child.report = news["report"]
            if (frame := max(node.get("frame", 0) for node in child.report["nodes"].values())) > self._frame:
                self._frame, self._frame_heard = frame, time.monotonic()
        if what in ("made", "connected", "drained", "done"):
            child.state = what
        if what == "made":
            child.ports = [Ports(**fields) for fields in news["ports"]]
        elif what == "event":
            self.emit(Packet.from_wire(news["wire"]).message)
        elif what == "propose":
            self._send(child, "agreed", value=self._agreed.setdefault(news["key"], news["value"]))
        elif what == "ask":
            self._answer(news["request"])
        elif what == "failed" and news["bad_input"]:
            self._fail(child, InputError(news["text"]))
        elif what == "failed":
            error = RunError(f"node '{news['node']}' failed: {news['type']}: {news['text']}")
            error.add_note(news["trace"])
            self._fail(child, error)

    def _fail(self, child: Child, error: Exception) -> None:
        """Live, the rest of the graph goes on: what the other cameras see tonight cannot be had again."""
        if not self.graph.live or self._started is None:
            raise error
        child.state = "gone"
        self.lost_nodes += [port.name for port in child.ports]
        self._tell_all("gone", process=child.name)
        self.emit(
            Event(
                kind="failed",
                text=f"{error}; the run goes on without '{child.name}'",
                fault=True,
                remedy="Mend the cause and start a new run when you can.",
                data={"process": child.name},
            )
        )

    def _advance(self) -> None:
        """Moves the graph on to its next phase once every process has reached the present one."""
        if not self._edges and self._started is None and self._all("made"):
            ports = [port for child in self._children.values() for port in child.ports]
            self._edges = [dataclasses.replace(edge, address=free_address()) for edge in find_edges(ports)]
            self._tell_all("connect", "connecting", edges=[dataclasses.asdict(edge) for edge in self._edges])
        elif self._all("connected"):
            self._started = time.monotonic()
            self.control.announce()
            self._tell_all("start", "running", start_ns=time.monotonic_ns() + self._orders["utc_offset_ns"])
            if self.graph.live:
                now = datetime.now().astimezone()
                local = {"local": now.isoformat(timespec="milliseconds")}
                self.emit(Event(kind="start", text=f"Started at {now:%H:%M:%S}", data=local), shown=False)
        elif self._started is not None:
            self._advance_ending()

    def _advance_ending(self) -> None:
        linked = {name for edge in self._edges for name in (edge.sender, edge.receiver)}
        over = all(self._children[name].state in ("drained", "done", "gone") for name in linked)
        if (self._stop_asked or (linked and over)) and not self._stop_sent:
            self._stop_sent = True
            self._tell_all("stop")
        senders = {edge.sender for edge in self._edges}
        for child in self._children.values():
            if child.state == "drained" and child.name in senders:  # Others wait for the end of its messages.
                child.state = "closing"
                self._send(child, "close")
        if not self._closing and self._all("drained", "done", "gone"):
            self._closing = True
            self.emit(Status(data=self.status()))
            self.emit(Event(kind="end", text="Stopped by the user" if self._stop_asked else "End of input"), False)
            self._tell_all("close")
        if self.graph.live and self._stop_asked and time.monotonic() > self._stop_asked + STOP_GRACE_S:
            stuck = [child.name for child in self._children.values() if child.state not in ("done", "gone")]
            raise RunError(f"still waiting for {', '.join(stuck)} {STOP_GRACE_S:.0f} s after the stop; ended by force")

    def _govern(self) -> None:
        if not self.graph.live or self._stop_sent:
            return
        running = (child for child in self._children.values() if child.state == "running")
        behind_s = max((n.get("behind_s", 0.0) for c in running for n in c.report["nodes"].values()), default=0.0)
        behind_s -= START_BACKLOG_S * max(1 - self._elapsed_s() / START_GRACE_S, 0.0)
        if self._governor.update(self._elapsed_s(), behind_s):
            shed = self._governor.shed
            self.emit(Shed(work=shed), shown=False)
            text = (
                f"The computer cannot keep up: leaving out {', '.join(shed)}" if shed else "Caught up: all work is on"
            )
            remedy = "Close other programs, and plug the laptop in." if shed else ""
            self.emit(Event(kind="shed", text=text, fault=bool(shed), remedy=remedy, data={"work": shed}))

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        command = request.pop("command")
        if command == "status":
            return {**self.status(), "events": list(self._events)}
        if self._started is None or self._closing:
            raise InputError("the run is starting or ending; try again while it runs")
        for message in self._commands[command](**request):
            self.emit(message)
        return {"frame": self._frame}

    def _elapsed_s(self) -> float:
        return 0.0 if self._started is None else time.monotonic() - self._started

    def _all(self, *states: str) -> bool:
        return all(child.state in states for child in self._children.values())

    def _send(self, child: Child, command: str, **details: Any) -> None:
        self._workers.send_multipart([child.identity.encode(), pack({"command": command, **details})])

    def _tell_all(self, command: str, new_state: str = "", **details: Any) -> None:
        for child in self._children.values():
            self._send(child, command, **details)
            child.state = new_state or child.state

    def _shut_down(self) -> None:
        self.control.close()
        for child in self._children.values():
            self._send(child, "exit" if child.state == "done" else "abort")
        deadline = time.monotonic() + ABORT_GRACE_S
        for child in self._children.values():
            child.reap(0.0 if child.state == "starting" else deadline)
        self._zmq.destroy(linger=0)
