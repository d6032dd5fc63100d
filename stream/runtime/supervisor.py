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

from stream.errors import InputError, RunError
from stream.graph import Edge, Graph, Peers, Ports, find_edges
from stream.messages import Event, Message, Shed, Status
from stream.runtime.child import Child
from stream.runtime.governor import Governor
from stream.runtime.healing import BACK_OFF_S, Healing
from stream.transport.codec import Packet, pack, unpack
from stream.transport.control import ControlServer
from stream.transport.edges import free_address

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
        self,
        graph: Graph,
        watcher: Callable[[Message], None] = lambda message: None,
        commands: Commands | None = None,
        peers: Peers | None = None,
    ) -> None:
        self.graph, self._watcher, self._commands = graph, watcher, commands or {}
        self._peers, self._utc_offset_ns = peers or Peers(), time.time_ns() - time.monotonic_ns()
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
            "utc_offset_ns": self._utc_offset_ns + self._peers.clock_offset_ns,
            "joined": self._peers.joined,
        }
        self._children: dict[str, Child] = {}
        self._edges: list[Edge] = []
        self._governor = Governor()
        self._events: deque[dict[str, Any]] = deque(maxlen=RECENT_EVENTS)
        self._started: float | None = None
        self._stop_asked: float | None = None
        self._stop_sent = self._closing = False
        self._next_status = 0.0
        self._frame, self._frame_heard = 0, 0.0
        self._healing, self._stepped_s, self._start_ns = Healing(), 0.0, 0
        self.lost_nodes: list[str] = []

    def stop(self) -> None:
        """Ends the run in order. Safe to call from a signal handler or another thread."""
        self._stop_asked = self._stop_asked or time.monotonic()

    @property
    def was_stopped(self) -> bool:
        return self._stop_asked is not None

    def run(self) -> dict[str, Any]:
        """Returns the final status; raises InputError or RunError with the cause of a failure."""
        try:
            for name in self.graph.processes:
                self._spawn(name)
            for child in self._children.values():
                child.send_orders()
            while not self._all("done", "gone") and not (self._stop_asked and self._started is None):
                self._step()
            return self.status()
        except (InputError, RunError) as error:
            self.emit(Event(kind="failed", text=str(error), fault=True, remedy="The run has ended."), shown=False)
            raise
        except KeyboardInterrupt:
            self.emit(Event(kind="end", text="Stopped by force", fault=True, remedy="The last results may be missing."))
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
            "open_files": sum(child.open_files() for child in children),
            "processes": {
                c.name: {"pid": c.process.pid, "state": c.state, "cpu_s": c.report["cpu_s"], "restarts": c.restarts}
                for c in children
            },
            "host": self._peers.name,
            "nodes": {name: figures for child in children for name, figures in child.nodes()},
        }

    def emit(self, message: Message, shown: bool = True) -> None:
        """Gives a message, dated now unless it has a date, to every node that takes its topic."""
        if not message.frame:
            frame = self._frame_now()
            message = dataclasses.replace(message, frame=frame, time_s=frame / self.graph.run.get("fps", 1.0))
        self._healing.remember(packet := Packet.of(message))
        for child in self._children.values():
            rejoining = child.restarts and child.state in ("made", "connecting", "connected")
            if child.takes(packet.topic.name) and not rejoining:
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
            child = self._children[identity.decode().rpartition("#")[0]]
            if child.identity == identity.decode() and child.state not in ("down", "gone"):
                self._hear(child, unpack(payload))
        self._watch(dead)
        if self.control.socket in ready:
            self.control.answer(self._answer)
        self._advance()
        if time.monotonic() >= self._next_status and not self._closing:
            self._next_status = time.monotonic() + STATUS_S
            self._govern()
            if (offset_ns := self._utc_offset_ns + self._peers.clock_offset_ns) != self._orders["utc_offset_ns"]:
                self._orders["utc_offset_ns"] = offset_ns
                self._tell_all("clock", utc_offset_ns=offset_ns)
            self.emit(Status(data=self.status()))

    def _hear(self, child: Child, news: dict[str, Any]) -> None:
        what = news["what"]
        child.heard = child.heard if what == "failed" else time.monotonic()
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
            self._send(child, "agreed", value=self._peers.agree(news["key"], news["value"]))
        elif what == "ask":
            with contextlib.suppress(InputError):  # The run is ending.
                self._answer(news["request"])
        elif what == "failed" and news["bad_input"]:
            self._fail(child, InputError(news["text"]))
        elif what == "failed":
            error = RunError(f"node '{news['node']}' failed: {news['type']}: {news['text']}")
            error.add_note(news["trace"])
            self._fail(child, error)

    def _watch(self, dead: list[Child]) -> None:
        now_s, before_s, self._stepped_s = time.monotonic(), self._stepped_s, time.monotonic()
        for child in self._children.values():
            if now_s - before_s > self.graph.watchdog_s / 4:  # The whole machine stood still, or slept.
                child.heard = now_s
            if child.state == "down":
                self._revive(child)
            elif child in dead and child.state not in ("done", "gone"):
                self._fail(child, RunError(f"process '{child.name}' {child.cause_of_death()}"))
            elif self.graph.live and not self._stop_sent and child.is_hung(self.graph.watchdog_s):
                child.process.kill()
                self._fail(child, RunError(f"process '{child.name}' did not answer for {now_s - child.heard:.0f} s"))

    def _fail(self, child: Child, error: Exception) -> None:
        """Live, the rest of the graph goes on: what the other cameras see tonight cannot be had again."""
        if not self.graph.live or self._started is None:
            raise error
        known = (before := self._healing.outages.get(child.name)) is not None and before.is_open
        frame = self._frame_now() - round((time.monotonic() - child.heard) * self.graph.run.get("fps", 1.0))
        outage = self._healing.fail(child.name, child.heard, frame, child.report, time.monotonic() - child.born)
        child.state, child.heard = "down", time.monotonic()
        unplugged = isinstance(error, InputError) and child.name.startswith("camera:")
        if self._stop_sent or (outage.failures > len(BACK_OFF_S) and not unplugged):
            self._give_up(child, f"{error}; it is left off, and the run goes on without '{child.name}'")
        elif not known:
            remedy = "It is being restarted." if unplugged else "It is being restarted; if this recurs, report it."
            self._tell_of(child.name, str(error), remedy)

    def _give_up(self, child: Child, text: str) -> None:
        child.state = "gone"
        child.process.kill()
        self.lost_nodes += [node.name for node in self.graph.nodes if node.process == child.name]
        self._tell_all("gone", process=child.name)
        self._tell_of(child.name, text, "Mend the cause and start a new run when you can.")

    def _tell_of(self, process: str, text: str, remedy: str = "") -> None:
        gap = {"process": process, "from_frame": max(self._healing.outages[process].frame, 0)}
        self.emit(
            Event(kind="failed" if remedy else "restarted", text=text, fault=bool(remedy), remedy=remedy, data=gap)
        )

    def _revive(self, child: Child) -> None:
        """A process that failed by itself has a moment to close its files and let go of its camera."""
        outage = self._healing.outages[child.name]
        if time.monotonic() > child.heard + ABORT_GRACE_S:
            child.process.kill()
        if self._stop_sent:
            self._give_up(child, f"'{child.name}' had not come back when the run ended")
        elif child.process.poll() is not None and time.monotonic() >= outage.due:
            child.reap(0.0)
            self._spawn(child.name, child.restarts + 1, outage.report).send_orders()

    def _spawn(self, name: str, restarts: int = 0, report: dict[str, Any] | None = None) -> Child:
        nodes = [dataclasses.asdict(node) for node in self.graph.nodes if node.process == name]
        orders = {**self._orders, "nodes": nodes, "previous": report["nodes"] if report else {}}
        child = self._children[name] = Child(name, orders, restarts)
        child.report = report or child.report
        return child

    def _rejoin(self, child: Child) -> None:
        if child.state == "made":
            child.state = "connecting"
            self._send(child, "connect", edges=[dataclasses.asdict(edge) for edge in self._edges])
        elif child.state == "connected":
            child.state, outage = "running", self._healing.outages[child.name]
            self._send(child, "start", start_ns=self._start_ns)
            for packet in self._healing.missed(child.name):
                if child.takes(packet.topic.name):
                    self._send(child, "deliver", wire=packet.wire)
            for other in self._children.values():
                if other.state in ("done", "gone"):
                    self._send(child, "gone", process=other.name)
            if self._stop_sent:
                self._send(child, "stop")
            outage.is_open = False
            self._tell_of(child.name, f"'{child.name}' is back after a gap of {time.monotonic() - outage.since:.1f} s")

    def _advance(self) -> None:
        """Moves the graph on to its next phase once every process has reached the present one."""
        if self._started is not None:
            for child in self._children.values():
                self._rejoin(child)
            self._advance_ending()
        elif self._all("made"):
            ports = [port for child in self._children.values() for port in child.ports]
            self._edges = [dataclasses.replace(edge, address=free_address()) for edge in find_edges(ports)]
            self._tell_all("connect", "connecting", edges=[dataclasses.asdict(edge) for edge in self._edges])
        elif self._all("connected") and (
            start := self._peers.start_ns(time.monotonic_ns() + self._orders["utc_offset_ns"])
        ):
            self._started, self._start_ns = time.monotonic(), start
            self.control.announce()
            self._tell_all("start", "running", start_ns=self._start_ns)
            if self.graph.live:
                now = datetime.now().astimezone()
                local = {"local": now.isoformat(timespec="milliseconds")}
                self.emit(Event(kind="start", text=f"Started at {now:%H:%M:%S}", data=local), shown=False)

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
            text = "Stopped by the user" if self.was_stopped else "End of input"
            self.emit(Event(kind="end", text=text, data={"stopped": self.was_stopped}), False)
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
        if command == "stop" and self._peers.name:
            self.stop()
            return {}
        if command == "status":
            return {**self.status(), "events": list(self._events)}
        if self._started is None or self._closing:
            raise InputError("the run is starting or ending; try again while it runs")
        for message in self._commands[command](**request):
            self.emit(message)
        return {"frame": self._frame}

    def _frame_now(self) -> int:
        since_s = (time.monotonic() - self._frame_heard) * self.graph.live * bool(self._frame)
        return self._frame + round(self.graph.run.get("fps", 1.0) * since_s)

    def _elapsed_s(self) -> float:
        return 0.0 if self._started is None else time.monotonic() - self._started

    def _all(self, *states: str) -> bool:
        return all(child.state in states for child in self._children.values())

    def _send(self, child: Child, command: str, **details: Any) -> None:
        self._workers.send_multipart([child.identity.encode(), pack({"command": command, **details})])

    def _tell_all(self, command: str, new_state: str = "", **details: Any) -> None:
        for child in self._children.values():
            self._send(child, command, **details)
            if new_state:
                child.state, child.heard = new_state, time.monotonic()

    def _shut_down(self) -> None:
        self.control.close()
        for child in self._children.values():
            self._send(child, "exit" if child.state == "done" else "abort")
        deadline = time.monotonic() + ABORT_GRACE_S
        for child in self._children.values():
            child.reap(0.0 if child.state in ("starting", "down", "gone") else deadline)
        self._zmq.destroy(linger=0)
