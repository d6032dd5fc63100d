"""One process of the graph: makes its nodes, connects its edges, and runs until its input ends.

It is started as `python -m stream.runtime.worker`, reads its `WorkerSpec` from standard input, and takes the
end of that pipe as the death of the supervisor.
"""

import contextlib
import dataclasses
import gc
import math
import os
import sys
import threading
import time
import traceback
from collections import deque
from typing import Any

import zmq

from stream.errors import InputError
from stream.graph import Edge, Ports
from stream.node import Device, Gate, Node, Services
from stream.runtime.loading import make_context, make_node
from stream.runtime.losses import take_losses
from stream.runtime.parent import wait_for_end_of_input
from stream.runtime.protocol import Command, Notice, WorkerSpec
from stream.runtime.router import Router
from stream.transport.codec import MalformedError, Packet, pack, unpack
from stream.transport.edges import Inbox, Outbox

HEARTBEAT_S = 0.25
SHORT_WAIT_S = 0.02  # is slept through, as ZeroMQ waits whole milliseconds only
HELLO_POLL_MS = 50  # between looks at the supervisor's commands, while an edge connects
COMMAND_POLL_MS = 100  # between checks that the supervisor lives, while a command is waited for
DRAINED_AFTER_MS = 20  # of silence, after which a dead neighbour's edge is taken to be empty
FAILURE_LINGER_MS = 1000  # for the notice of a failure to reach the supervisor
ORPHAN_GRACE_S = 3.0  # to close files after the supervisor's death
_READABLE = int(zmq.POLLIN)  # Arithmetic on the enum itself is slow.


class AbortedError(Exception):
    """The run is over: close files and leave."""


class Worker:
    def __init__(self, spec: WorkerSpec) -> None:
        self.orphaned = False  # Another thread sets it when the supervisor dies.
        self._spec = spec
        self._zmq = zmq.Context()
        self._supervisor = self._zmq.socket(zmq.DEALER)
        self._supervisor.sndhwm = self._supervisor.rcvhwm = 0  # no limit, so that no notice is dropped
        self._supervisor.identity = spec.identity.encode()
        self._supervisor.connect(spec.address)
        self._services = Services(spec.utc_offset_ns, self._agree, self._ask)
        self._commands: deque[dict[str, Any]] = deque()  # received, and not yet obeyed
        self._nodes: list[Node] = []
        self._devices: list[Device] = []
        self._gates: list[Gate] = []  # that may make a camera wait
        self._router = Router([], [], spec.live, self._forward_event)
        self._inboxes: list[Inbox] = []
        self._node_being_made = ""
        self._stopping = False
        self._next_heartbeat_s = 0.0
        self._cpu_at_start_s = 0.0

    def run(self) -> int:
        """Returns the process's exit status."""
        try:
            self._make_nodes()
            self._connect()
            self._start()
            self._loop()
            self._finish()
            return 0
        except AbortedError:
            with contextlib.suppress(Exception):
                self._obey_commands()  # The last command before it may be the cause, for the log.
        except Exception as error:
            self._notify(
                Notice.FAILED,
                node=self._node_being_made or self._router.running,
                bad_input=isinstance(error, InputError),
                text=str(error),
                type=type(error).__name__,
                trace=traceback.format_exc(),
            )
        self._abort()
        return 1

    # The life of a worker, in order.

    def _make_nodes(self) -> None:
        made = {}
        # A source comes first. After a failure it is made last, so that all is ready when its camera is found again.
        for spec in reversed(self._spec.nodes) if self._spec.restarts else self._spec.nodes:
            self._node_being_made = spec.name
            made[spec.name] = make_node(spec, make_context(spec, self._spec), self._services)
            if isinstance(device := made[spec.name], Device):
                self._devices.append(device)
        self._nodes = [made[spec.name] for spec in self._spec.nodes]
        self._gates = [node for node in self._nodes if isinstance(node, Gate) and not self._spec.live]
        ports = [
            Ports(spec.name, spec.process, spec.camera, list(node.inputs), list(node.outputs), spec.carries)
            for spec, node in zip(self._spec.nodes, self._nodes, strict=True)
        ]
        self._node_being_made = ""
        self._router = Router(self._nodes, ports, self._spec.live, self._forward_event, self._spec.run.get("fps", 1.0))
        self._notify(Notice.MADE, ports=[dataclasses.asdict(port) for port in ports])

    def _connect(self) -> None:
        edges = [Edge(**fields) for fields in self._await(Command.CONNECT)["edges"]]
        for edge in edges:
            if edge.receiver == self._spec.process:
                self._inboxes.append(Inbox(self._zmq, edge, self._spec.live))
        for edge in edges:
            if edge.sender == self._spec.process:
                self._router.outboxes.append(Outbox(self._zmq, edge, self._spec.live, self._check_in))
        if not self._spec.restarts:  # Each sender says hello once, at its own start.
            for inbox in self._inboxes:
                while not inbox.socket.poll(HELLO_POLL_MS):
                    self._check_in()
        gc.freeze()  # Or a full collection walks every imported object in the middle of a frame.
        gc.enable()
        self._notify(Notice.CONNECTED)

    def _start(self) -> None:
        start_ns = self._await(Command.START)["start_ns"]
        self._cpu_at_start_s = time.process_time()
        for device in self._devices:
            self._router.call(device, device.start, start_ns)

    def _loop(self) -> None:
        while (devices := self._active_devices()) is not None:
            inboxes = [inbox for inbox in self._inboxes if not inbox.ended and not self._is_gated(inbox)]
            now_s = time.perf_counter()
            self._router.sample(now_s)
            wait_s = min(HEARTBEAT_S, self._router.due_s - now_s, *[device.wait_s() for device in devices])
            ready = self._wait(inboxes, 0.0 if self._commands else max(wait_s, 0.0))
            if self._supervisor in ready or self.orphaned or now_s >= self._next_heartbeat_s:
                self._check_in()
            self._obey_commands()
            for inbox in inboxes:
                if inbox.socket in ready:
                    self._take_batch(inbox)
            for device in devices:
                if device.wait_s() <= 0 or not device.is_source:
                    self._router.call(device, device.poll)
            if self._router.due_s <= time.perf_counter():
                self._router.flush()

    def _finish(self) -> None:
        """Events travel through the supervisor, so a node that takes them finishes only when it says so."""
        self._router.finish(after_events=False)
        if any("events" in node.inputs for node in self._nodes):
            self._notify(Notice.DRAINED, report=self._report())
            self._await(Command.CLOSE)
            self._obey_commands()
            self._router.finish(after_events=True)
        self._publish_losses()
        for outbox in self._router.outboxes:
            outbox.end()
        self._notify(Notice.DONE, report=self._report())
        self._await(Command.EXIT)

    def _abort(self) -> None:
        for device in self._devices:
            with contextlib.suppress(Exception):
                device.abort()
        self._supervisor.close(linger=0 if self.orphaned else FAILURE_LINGER_MS)
        for inbox in self._inboxes:
            inbox.socket.close(linger=0)
        for outbox in self._router.outboxes:
            outbox.socket.close(linger=0)
        self._zmq.term()

    # Taking input.

    def _active_devices(self) -> list[Device] | None:
        """The devices to poll, or None at the end of this process's input."""
        active = []
        has_input = False
        only_listens = not self._inboxes  # to the supervisor, and so runs until it is told to stop
        for device in self._devices:
            if device.is_source:
                only_listens = False
                if device.done or self._stopping:
                    continue
                has_input = True
            active.append(device)
        if only_listens:
            has_input = not self._stopping
        if has_input or not all(inbox.ended for inbox in self._inboxes):
            return active
        return None

    def _is_gated(self, inbox: Inbox) -> bool:
        """Whether a gate is full for every camera that this edge carries."""
        cameras = inbox.edge.cameras
        return bool(cameras) and any(all(map(gate.is_full, cameras)) for gate in self._gates)

    def _wait(self, inboxes: list[Inbox], wait_s: float) -> dict[Any, int]:
        """The sockets that can be read. A process with no inbox is a source, for which a poll is worth saving."""
        if not inboxes and wait_s < SHORT_WAIT_S:
            if wait_s > 0:
                time.sleep(wait_s)
            has_command = int(self._supervisor.getsockopt(zmq.EVENTS)) & _READABLE
            return {self._supervisor: _READABLE} if has_command else {}
        sockets = [(self._supervisor, _READABLE)] + [(inbox.socket, _READABLE) for inbox in inboxes]
        # A source wakes early and sleeps the rest. Any other process would spin, so it wakes late.
        wait_ms = math.ceil(1000 * wait_s) if inboxes else math.floor(1000 * wait_s)
        return dict(zmq.zmq_poll(sockets, wait_ms))

    def _take_batch(self, inbox: Inbox) -> None:
        for wire in inbox.take() or ():
            try:
                self._router.deliver(Packet.from_wire(wire))
            except MalformedError:
                inbox.malformed += 1
            if time.perf_counter() >= self._next_heartbeat_s:  # A slow node is not a hung one.
                self._check_in()

    def _drain_from(self, process: str) -> None:
        """A neighbour has ended for good; what it sent before is still read."""
        for inbox in self._inboxes:
            while inbox.edge.sender == process and not inbox.ended:
                if inbox.socket.poll(DRAINED_AFTER_MS):
                    self._take_batch(inbox)
                else:
                    inbox.ended = True

    # Speaking with the supervisor.

    def _check_in(self) -> None:
        """Receives commands and sends a heartbeat. It delivers no message, so it is safe in the middle of a send."""
        if self.orphaned:
            raise AbortedError
        while self._supervisor.poll(0):
            self._receive_command()
        if time.perf_counter() >= self._next_heartbeat_s and not self._node_being_made:
            self._next_heartbeat_s = time.perf_counter() + HEARTBEAT_S
            self._notify(Notice.HEARTBEAT, report=self._report())
            self._publish_losses()

    def _receive_command(self) -> None:
        """Does the part of a command that cannot wait, and queues it for the rest."""
        command = unpack(self._supervisor.recv())
        match command["command"]:
            case Command.ABORT:
                raise AbortedError
            case Command.CLOCK:
                self._services.utc_offset_ns = command["utc_offset_ns"]
            case Command.GONE:
                for outbox in self._router.outboxes:
                    if outbox.edge.receiver == command["process"]:
                        outbox.closed = True
        self._commands.append(command)

    def _obey_commands(self) -> None:
        while self._commands:
            command = self._commands.popleft()
            match command["command"]:
                case Command.STOP:
                    self._stopping = True
                case Command.DELIVER:
                    self._router.deliver(Packet.from_wire(command["wire"]))
                case Command.GONE:
                    self._drain_from(command["process"])

    def _await(self, wanted: Command) -> dict[str, Any]:
        """Other commands stay in the queue."""
        while True:
            for command in self._commands:
                if command["command"] == wanted:
                    self._commands.remove(command)
                    return command
            self._supervisor.poll(COMMAND_POLL_MS)
            self._check_in()

    def _report(self) -> dict[str, Any]:
        node_cpu_s = self._router.cpu_s()
        nodes = {node.context.name: {"cpu_s": node_cpu_s[node.context.name], **node.status()} for node in self._nodes}
        cpu_s = time.process_time() - self._cpu_at_start_s if self._cpu_at_start_s else 0.0
        return {"cpu_s": cpu_s, "nodes": nodes}

    def _publish_losses(self) -> None:
        for event in take_losses(self._inboxes, self._router.outboxes):
            self._router.publish(event)

    def _notify(self, what: Notice, **details: Any) -> None:
        self._supervisor.send(pack({"what": what, **details}))

    def _forward_event(self, packet: Packet) -> None:
        self._notify(Notice.EVENT, wire=packet.wire)

    def _ask(self, command: str, **arguments: Any) -> None:
        self._notify(Notice.ASK, request={"command": command, **arguments})

    def _agree(self, key: str, value: Any) -> Any:
        self._notify(Notice.PROPOSE, key=key, value=value)
        return self._await(Command.AGREED)["value"]


def _watch_supervisor(worker: Worker) -> None:
    wait_for_end_of_input()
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
    spec = WorkerSpec.from_bytes(sys.stdin.buffer.read(int(size)))
    sys.path += spec.import_folders
    _set_priority(min(node.nice for node in spec.nodes) if spec.live else 0)
    worker = Worker(spec)
    threading.Thread(target=_watch_supervisor, args=(worker,), daemon=True).start()
    status = worker.run()
    sys.stdout.flush()
    os._exit(status)  # Without waiting for a producer's or a user's threads.


if __name__ == "__main__":
    main()
