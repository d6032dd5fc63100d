"""One process of the graph: makes its nodes, connects its edges, and runs until its input ends.

It is started as `python -m stream.runtime.worker`, reads its orders from standard input, and takes the
end of that pipe as the death of the supervisor.
"""

import contextlib
import dataclasses
import gc
import importlib
import math
import os
import sys
import threading
import time
import traceback
from collections import deque
from typing import Any

import zmq

from stream.errors import InputError, counted
from stream.graph import Edge, NodeSpec, Ports
from stream.messages import Event
from stream.node import Context, Device, Gate, Node, Services
from stream.runtime.router import Router
from stream.topics import find_topic
from stream.transport.codec import MalformedError, Packet, pack, unpack
from stream.transport.edges import Inbox, Outbox

HEARTBEAT_S = 0.25
SHORT_WAIT_S = 0.02  # is slept through, as ZeroMQ waits whole milliseconds only
_READABLE = int(zmq.POLLIN)
JOINS = 1000  # A host that joins again counts as this many restarts, so that its track ids are new.
ORPHAN_GRACE_S = 3.0  # to close files after the supervisor's death


class AbortedError(Exception):
    """The run is over: close files and leave."""


def make_node(spec: NodeSpec, context: Context, services: Services) -> Node:
    module, _, name = spec.path.replace(":", ".").rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"node '{spec.name}': cannot import {spec.path} ({error}); give module.Class, with the "
            "module installed or beside the rig file"
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Node)):
        raise InputError(f"node '{spec.name}': {spec.path} is not a node; derive it from stream.Node")
    node = kind(context, services) if issubclass(kind, Device) else kind(context)
    node.context = context
    if word := next((own for own in (node.inputs, node.outputs) if isinstance(own, str)), None):
        raise InputError(f"node '{spec.name}': its inputs and outputs are tuples; add a comma, as in ('{word}',)")
    for topic in (*node.inputs, *node.outputs):
        find_topic(topic)
    return node


class Worker:
    def __init__(self, orders: dict[str, Any]) -> None:
        self._orders = orders
        self._zmq = zmq.Context()
        self._control = self._zmq.socket(zmq.DEALER)
        self._control.sndhwm = self._control.rcvhwm = 0
        self._control.identity = orders["identity"].encode()
        self._control.connect(orders["address"])
        self._services = Services(orders["utc_offset_ns"], self._agree, self._ask)
        self._commands: deque[dict[str, Any]] = deque()
        self._router = Router([], [], orders["live"], self._forward)
        self._inboxes: list[Inbox] = []
        self._making = ""
        self._stopping = False
        self._next_beat = self._cpu_before_s = 0.0
        self.orphaned = False

    def run(self) -> int:
        try:
            self._make_nodes()
            self._connect()
            self._loop()
            self._finish()
            return 0
        except AbortedError:
            with contextlib.suppress(Exception):
                self._obey()  # The last command before it may be the cause, for the log.
        except Exception as error:
            self._tell(
                "failed",
                node=self._making or self._router.running,
                bad_input=isinstance(error, InputError),
                text=str(error),
                type=type(error).__name__,
                trace=traceback.format_exc(),
            )
        self._close_devices()
        self._control.close(linger=0 if self.orphaned else 1000)
        for socket in [box.socket for box in self._inboxes] + [box.socket for box in self._router.outboxes]:
            socket.close(linger=0)
        self._zmq.term()
        return 1

    def _make_nodes(self) -> None:
        nodes, ports = [], []
        for spec in (NodeSpec(**fields) for fields in self._orders["nodes"]):
            self._making = spec.name
            run, live, restarts, previous = (self._orders[key] for key in ("run", "live", "restarts", "previous"))
            restarts += JOINS * self._orders["joined"]
            context = Context(spec.name, spec.camera, spec.settings, run, live, restarts, previous.get(spec.name, {}))
            nodes.append(node := make_node(spec, context, self._services))
            self._router.nodes = nodes
            ports.append(
                Ports(spec.name, spec.process, spec.camera, list(node.inputs), list(node.outputs), spec.carries)
            )
        self._making = ""
        self._router = Router(nodes, ports, self._orders["live"], self._forward)
        self._devices = [node for node in nodes if isinstance(node, Device)]
        self._gates = [node for node in nodes if isinstance(node, Gate) and not self._orders["live"]]
        self._tell("made", ports=[dataclasses.asdict(port) for port in ports])

    def _connect(self) -> None:
        name, live = self._orders["process"], self._orders["live"]
        edges = [Edge(**fields) for fields in self._await("connect")["edges"]]
        self._inboxes = [Inbox(self._zmq, edge, live) for edge in edges if edge.receiver == name]
        self._router.outboxes = [Outbox(self._zmq, edge, live, self._attend) for edge in edges if edge.sender == name]
        for inbox in self._inboxes if not self._orders["restarts"] else ():
            while not inbox.socket.poll(50):
                self._attend()
        gc.freeze()  # Or a full collection walks every imported object in the middle of a frame.
        gc.enable()
        self._tell("connected")
        start_ns = self._await("start")["start_ns"]
        self._cpu_before_s = time.process_time()
        for device in self._devices:
            self._router.call(device, device.start, start_ns)

    def _loop(self) -> None:
        while (devices := self._active_devices()) is not None:
            inboxes = [inbox for inbox in self._inboxes if not inbox.ended and not self._must_wait(inbox)]
            now_s = time.monotonic()
            self._router.sample(now_s)
            waits_s = [device.wait_s() for device in devices] + [self._router.due_s - now_s]
            ready = self._wait(inboxes, 0.0 if self._commands else min([HEARTBEAT_S, *waits_s]))
            if self._control in ready or self.orphaned or now_s >= self._next_beat:
                self._attend()
            self._obey()
            for inbox in inboxes:
                if inbox.socket in ready:
                    self._take_batch(inbox)
            for device in devices:
                if device.wait_s() <= 0 or not device.is_source:
                    self._router.call(device, device.poll)
            if self._router.due_s <= time.monotonic():
                self._router.flush()

    def _wait(self, inboxes: list[Inbox], wait_s: float) -> dict[Any, int]:
        """The sockets that can be read. A process with no inbox is a source, for which a poll is worth saving."""
        if not inboxes and wait_s < SHORT_WAIT_S:
            if wait_s > 0:
                time.sleep(wait_s)
            return {self._control: 1} if int(self._control.getsockopt(zmq.EVENTS)) & _READABLE else {}
        sockets = [(self._control, _READABLE)] + [(inbox.socket, _READABLE) for inbox in inboxes]
        return dict(
            zmq.zmq_poll(sockets, math.ceil(1000 * wait_s) if inboxes and wait_s > 0 else int(1000 * max(wait_s, 0)))
        )

    def _active_devices(self) -> list[Device] | None:
        """The devices to poll, or None at the end of this process's input."""
        active = [d for d in self._devices if not (d.is_source and (d.done or self._stopping))]
        fed = any(device.is_source for device in active) or not all(inbox.ended for inbox in self._inboxes)
        listens_only = not self._inboxes and not any(device.is_source for device in self._devices)
        return active if fed or (listens_only and not self._stopping) else None

    def _must_wait(self, inbox: Inbox) -> bool:
        cameras = inbox.edge.cameras
        return bool(cameras) and any(all(map(gate.is_full, cameras)) for gate in self._gates)

    def _take_batch(self, inbox: Inbox) -> None:
        for wire in inbox.take() or ():
            try:
                self._router.deliver(Packet.from_wire(wire))
            except MalformedError:
                inbox.malformed += 1
            if time.monotonic() >= self._next_beat:  # A slow node is not a hung one.
                self._attend()

    def _obey(self) -> None:
        while self._commands:
            command = self._commands.popleft()
            if command["command"] == "stop":
                self._stopping = True
            elif command["command"] == "deliver":
                self._router.deliver(Packet.from_wire(command["wire"]))
            elif command["command"] == "gone":
                self._forget(command["process"])

    def _forget(self, process: str) -> None:
        """A neighbour has ended for good; what it sent before is still read."""
        for inbox in self._inboxes:
            while inbox.edge.sender == process and not inbox.ended:
                if inbox.socket.poll(20):
                    self._take_batch(inbox)
                else:
                    inbox.ended = True

    def _finish(self) -> None:
        """Events travel through the supervisor, so a node that takes them finishes only when it says so."""
        self._router.finish(after_events=False)
        if any("events" in node.inputs for node in self._router.nodes):
            self._tell("drained", report=self._report())
            self._await("close")
            self._obey()
            self._router.finish(after_events=True)
        self._tell_drops()
        for outbox in self._router.outboxes:
            outbox.end()
        self._tell("done", report=self._report())
        self._await("exit")

    def _close_devices(self) -> None:
        for node in self._router.nodes:
            if isinstance(node, Device):
                with contextlib.suppress(Exception):
                    node.abort()

    def _attend(self) -> None:
        """Takes the supervisor's commands and sends a heartbeat. Safe to call in the middle of a send."""
        if self.orphaned:
            raise AbortedError
        while self._control.poll(0):
            command = unpack(self._control.recv())
            if command["command"] == "abort":
                raise AbortedError
            if command["command"] == "clock":
                self._services.utc_offset_ns = command["utc_offset_ns"]
            if command["command"] == "gone":
                for outbox in self._router.outboxes:
                    outbox.closed = outbox.closed or outbox.edge.receiver == command["process"]
            self._commands.append(command)
        if time.monotonic() >= self._next_beat and not self._making:
            self._next_beat = time.monotonic() + HEARTBEAT_S
            self._tell("heartbeat", report=self._report())
            self._tell_drops()

    def _await(self, name: str) -> dict[str, Any]:
        while not (found := [command for command in self._commands if command["command"] == name]):
            self._control.poll(100)
            self._attend()
        self._commands.remove(found[0])
        return found[0]

    def _report(self) -> dict[str, Any]:
        cpu_s = self._router.cpu_s()
        return {
            "cpu_s": time.process_time() - self._cpu_before_s if self._cpu_before_s else 0.0,
            "nodes": {n.context.name: {"cpu_s": cpu_s[n.context.name], **n.status()} for n in self._router.nodes},
        }

    def _tell_drops(self) -> None:
        for inbox in (inbox for inbox in self._inboxes if inbox.malformed):
            count, inbox.malformed = inbox.malformed, 0
            text = f"'{inbox.edge.receiver}' skipped {counted(count, 'malformed message')} from '{inbox.edge.sender}'"
            remedy, data = "Check that every part runs the same release.", {"messages": {"malformed": count}}
            self._router.publish(Event(kind="overflow", text=text, fault=True, remedy=remedy, data=data))
        for outbox in self._router.outboxes:
            if outbox.dropped:
                edge, counts = outbox.edge, dict(outbox.dropped)
                outbox.dropped.clear()
                lost = ", ".join(f"{count} {topic}" for topic, count in counts.items())
                self._router.publish(
                    Event(
                        kind="overflow",
                        text=f"'{edge.receiver}' could not keep up with '{edge.sender}': lost {lost}",
                        fault=True,
                        remedy="Close other programs, or lower the frame rate.",
                        data={"sender": edge.sender, "receiver": edge.receiver, "messages": counts},
                    )
                )

    def _tell(self, what: str, **details: Any) -> None:
        self._control.send(pack({"what": what, **details}))

    def _forward(self, packet: Packet) -> None:
        self._tell("event", wire=packet.wire)

    def _ask(self, command: str, **arguments: Any) -> None:
        self._tell("ask", request={"command": command, **arguments})

    def _agree(self, key: str, value: Any) -> Any:
        self._tell("propose", key=key, value=value)
        return self._await("agreed")["value"]


def _watch_supervisor(worker: Worker) -> None:
    while os.read(0, 1):
        pass
    worker.orphaned = True
    time.sleep(ORPHAN_GRACE_S)
    os._exit(1)


def _set_priority(nice: int) -> None:
    """As a batch task, a process that wakes waits its turn instead of cutting another off in the middle of a frame."""
    with contextlib.suppress(AttributeError, OSError):
        os.nice(nice)
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main() -> None:
    gc.disable()  # Imports make little garbage, and looking for it slows the start.
    size = sys.stdin.buffer.readline()
    if not size:
        return
    orders = unpack(sys.stdin.buffer.read(int(size)))
    sys.path += orders["import_folders"]
    _set_priority(min(node["nice"] for node in orders["nodes"]) if orders["live"] else 0)
    worker = Worker(orders)
    threading.Thread(target=_watch_supervisor, args=(worker,), daemon=True).start()
    status = worker.run()
    sys.stdout.flush()
    os._exit(status)  # Without waiting for a producer's or a user's threads.


if __name__ == "__main__":
    main()
