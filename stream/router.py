"""Passes messages among the nodes of one process, and out to other processes."""

import time
from collections.abc import Callable, Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Any

from stream.codec import Packet
from stream.errors import InputError
from stream.graph import Ports
from stream.messages import Message
from stream.node import Device, Node
from stream.topics import TOPIC_OF
from stream.transport import Outbox

BOOKKEEPING = "runtime"


class Router:
    def __init__(self, nodes: list[Node], ports: list[Ports], on_event: Callable[[Packet], None]) -> None:
        self.nodes = nodes
        self.outboxes: list[Outbox] = []
        self.cpu_s = dict.fromkeys([BOOKKEEPING, *(node.context.name for node in nodes)], 0.0)
        self.running = BOOKKEEPING  # who is to blame for an exception, and is charged for the CPU
        self._since = time.thread_time()
        self._ports, self._on_event = ports, on_event
        self._routes: dict[tuple[str, str], tuple[list[Outbox], list[Node]]] = {}
        self._finished: list[Node] = []

    def deliver(self, packet: Packet, onward: bool = False) -> None:
        """Other processes are served first, so that they work while this one does."""
        outboxes, nodes = self._route(packet.topic.name, packet.camera)
        for outbox in outboxes if onward else ():
            outbox.send(packet)
        for node in nodes:
            if isinstance(node, Device):
                self.call(node, node.receive, packet)
            else:
                self.call(node, node.process, packet.message)

    def publish(self, message: Message) -> None:
        packet = Packet.of(message)
        if packet.topic.name == "events":
            self._on_event(packet)
        else:
            self.deliver(packet, onward=True)

    def call(self, node: Node, method: Callable[..., Iterable[Message] | None], *arguments: Any) -> None:
        """Runs a node's method, and passes on each message as soon as it is made. Encoding is charged to it."""
        name, caller = node.context.name, self.running
        self._charge(name)
        for message in method(*arguments) or ():
            topic = TOPIC_OF.get(type(message))
            if topic is None or (topic.name not in node.outputs and topic.name != "events"):
                raise TypeError(f"it gave a {type(message).__name__}, which is not among its outputs")
            self.publish(message)
        self._charge(caller)

    def finish(self) -> None:
        """Finishes each node after those that feed it."""
        by_name = {node.context.name: node for node in self.nodes}
        feeders = {port.name: [other.name for other in self._ports if other.feeds(port)] for port in self._ports}
        try:
            order = list(TopologicalSorter(feeders).static_order())
        except CycleError as error:
            raise InputError(f"nodes feed each other ({' > '.join(error.args[1])}); change their topics") from None
        for name in order:
            if (node := by_name[name]) not in self._finished:
                self._finished.append(node)
                self._routes.clear()
                self.call(node, node.finish)

    def _route(self, topic: str, camera: str) -> tuple[list[Outbox], list[Node]]:
        if (topic, camera) not in self._routes:
            hearing = (n for n in self.nodes if not camera or n.context.camera in ("", camera))
            self._routes[topic, camera] = (
                [outbox for outbox in self.outboxes if outbox.wants(topic, camera)],
                [node for node in hearing if topic in node.inputs and node not in self._finished],
            )
        return self._routes[topic, camera]

    def _charge(self, next_name: str) -> None:
        now = time.thread_time()
        self.cpu_s[self.running] += now - self._since
        self.running, self._since = next_name, now
