"""All the worker processes of a graph, and the socket over which the supervisor speaks with them."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import zmq

from stream.graph import Edge, Graph, find_edges
from stream.runtime.child import Child
from stream.runtime.protocol import Command, State, WorkerSpec
from stream.transport.codec import Packet, pack, unpack
from stream.transport.edges import free_address

ABORT_GRACE_S = 2.0  # for processes to close their files after a failure


class WorkerPool:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], graph: Graph, utc_offset_ns: int, joined: int) -> None:
        self.utc_offset_ns = utc_offset_ns  # from the steady clock to the run's UTC, as the workers know it
        self.edges: list[Edge] = []
        self.socket = context.socket(zmq.ROUTER)
        self.socket.sndhwm = self.socket.rcvhwm = 0  # no limit, so that no command is dropped
        self._address = free_address()
        self.socket.bind(self._address)
        self._graph = graph
        self._joined = joined
        self._children: dict[str, Child] = {}

    def __iter__(self) -> Iterator[Child]:
        return iter(self._children.values())

    def __getitem__(self, process: str) -> Child:
        return self._children[process]

    def all_in(self, *states: State) -> bool:
        return all(child.state in states for child in self)

    def launch(self) -> None:
        """Sending a spec may wait for its reader, so every interpreter is started first."""
        for process in self._graph.processes:
            self._spawn(process, restarts=0, previous={})
        for child in self:
            child.send_spec()

    def restart(self, dead: Child, last_report: dict[str, Any]) -> None:
        dead.reap(deadline_s=0.0)
        child = self._spawn(dead.name, dead.restarts + 1, last_report["nodes"])
        child.report = last_report
        child.ports = dead.ports
        child.send_spec()

    def lay_edges(self) -> None:
        """Once every process has made its nodes, their topics are known."""
        ports = [port for child in self for port in child.ports]
        self.edges = [dataclasses.replace(edge, address=free_address()) for edge in find_edges(ports)]

    def connect(self, child: Child) -> None:
        child.enter(State.CONNECTING)
        self.send(child, Command.CONNECT, edges=[dataclasses.asdict(edge) for edge in self.edges])

    def start(self, child: Child, start_ns: int) -> None:
        child.enter(State.RUNNING)
        self.send(child, Command.START, start_ns=start_ns)

    def set_clock(self, utc_offset_ns: int) -> None:
        if utc_offset_ns != self.utc_offset_ns:
            self.utc_offset_ns = utc_offset_ns
            self.send_all(Command.CLOCK, utc_offset_ns=utc_offset_ns)

    def deliver(self, child: Child, packet: Packet) -> None:
        if child.takes(packet.topic.name):
            self.send(child, Command.DELIVER, wire=packet.wire)

    def send(self, child: Child, command: Command, **details: Any) -> None:
        self.socket.send_multipart([child.identity.encode(), pack({"command": command, **details})])

    def send_all(self, command: Command, **details: Any) -> None:
        for child in self:
            self.send(child, command, **details)

    def notices(self) -> Iterator[tuple[Child, dict[str, Any]]]:
        """Those that are waiting, apart from any from a process that is known to have failed."""
        while self.socket.poll(0):
            sender, payload = self.socket.recv_multipart()
            identity = sender.decode()
            child = self._children[identity.rpartition("#")[0]]
            if child.identity == identity and child.state not in (State.DOWN, State.GONE):
                yield child, unpack(payload)

    def shut_down(self) -> None:
        for child in self:
            self.send(child, Command.EXIT if child.state is State.DONE else Command.ABORT)
        deadline_s = time.monotonic() + ABORT_GRACE_S
        for child in self:
            has_nothing_to_save = child.state in (State.STARTING, State.DOWN, State.GONE)
            child.reap(0.0 if has_nothing_to_save else deadline_s)

    def _spawn(self, process: str, restarts: int, previous: dict[str, Any]) -> Child:
        spec = WorkerSpec(
            process=process,
            address=self._address,
            nodes=[node for node in self._graph.nodes if node.process == process],
            run=self._graph.run,
            live=self._graph.live,
            import_folders=self._graph.import_folders,
            utc_offset_ns=self.utc_offset_ns,
            restarts=restarts,
            joined=self._joined,
            previous=previous,
        )
        self._children[process] = Child(spec)
        return self._children[process]
