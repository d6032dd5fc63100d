"""Passes messages among the nodes of one process, and out to other processes.

A frame streams through the CPU's caches and empties them, after which the interpreter runs several times slower
than when it repeats itself. So only urgent messages are passed on at once. The others wait for a moment, and then
go through each stage, and over each edge, together.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Any

from stream.errors import InputError
from stream.graph import Ports
from stream.messages import Message
from stream.node import Device, Node
from stream.topics import TOPIC_OF
from stream.transport.codec import Packet
from stream.transport.edges import Outbox

BOOKKEEPING = "runtime"
BATCH_S = 0.04  # about the longest that a message waits
LULL = 0.55  # of the time between frames: by then a frame's positions are out, and the next frame is not yet due
BATCH_MESSAGES = 48  # that may wait
# Reading the CPU clock is a system call that invites a context switch, so nodes are timed for one window in seven.
WINDOW_S = 0.013
WINDOWS_PER_SAMPLE = 7
TINY_S = 1e-9  # Every node starts with this, so that shares are defined before the first sample.


def live_batch_s(fps: float) -> float:
    """A batch begins with a frame. It ends in the lull between two later ones, where no frame has to wait for it."""
    frames = math.floor(BATCH_S * fps)
    return (frames + LULL) / fps if frames else min(LULL / fps, BATCH_S)


class Router:
    def __init__(
        self, nodes: list[Node], ports: list[Ports], live: bool, on_event: Callable[[Packet], None], fps: float = 1.0
    ) -> None:
        self._batch_s = live_batch_s(fps) if live else BATCH_S
        self._nodes = nodes
        self.outboxes: list[Outbox] = []
        self.running = BOOKKEEPING  # who is to blame for an exception, and is charged for the CPU
        self.due_s = math.inf  # when `flush` should be called, by `time.perf_counter`
        self._ports = ports
        self._live = live
        self._on_event = on_event
        self._waiting: deque[Packet] = deque()
        self._routes: dict[tuple[str, str], tuple[list[Outbox], list[Node]]] = {}
        self._finished: list[Node] = []
        self._sampled_s = dict.fromkeys([BOOKKEEPING, *(node.context.name for node in nodes)], TINY_S)
        self._turn_began_s: float | None = None  # on the thread's CPU clock, while nodes are being timed
        self._began_s: float | None = None

    def deliver(self, packet: Packet, onward: bool = False) -> None:
        """Other processes are served first, so that they work while this one does."""
        outboxes, nodes = self._route(packet.topic.name, packet.camera)
        if onward:
            for outbox in outboxes:
                outbox.send(packet, self._is_urgent(packet))
        for node in nodes:
            if isinstance(node, Device):
                self.call(node, node.receive, packet)
            else:
                self.call(node, node.process, packet.message)

    def publish(self, message: Message) -> None:
        packet = Packet.of(message)
        if packet.topic.name == "events":
            self._on_event(packet)
        elif self._is_urgent(packet):
            self.deliver(packet, onward=True)
        else:
            if self.due_s == math.inf:
                self.due_s = time.perf_counter() + self._batch_s
            self._waiting.append(packet)
            if len(self._waiting) >= BATCH_MESSAGES:
                self.due_s = 0.0

    def flush(self) -> None:
        while self._waiting:
            self.deliver(self._waiting.popleft(), onward=True)
        for outbox in self.outboxes:
            if outbox.is_holding:
                outbox.flush()
        self.due_s = time.perf_counter() + BATCH_S if any(box.is_holding for box in self.outboxes) else math.inf

    def call(self, node: Node, method: Callable[..., Iterable[Message] | None], *arguments: Any) -> None:
        """Runs a node's method, and publishes each message as soon as it is made."""
        caller = self._switch_to(node.context.name)
        made = method(*arguments)
        if isinstance(made, Message):
            raise TypeError("it returned a message; yield it instead")
        for message in made or ():
            topic = TOPIC_OF.get(type(message))
            if topic is None or (topic.name not in node.outputs and topic.name != "events"):
                raise TypeError(f"it gave a {type(message).__name__}, which is not among its outputs")
            self.publish(message)
        self._switch_to(caller)

    def finish(self, after_events: bool) -> None:
        """Finishes each node after those that feed it. Before the last event, not those that wait for it."""
        by_name = {node.context.name: node for node in self._nodes}
        feeders = {port.name: [other.name for other in self._ports if other.feeds(port)] for port in self._ports}
        try:
            order = list(TopologicalSorter(feeders).static_order())
        except CycleError as error:
            raise InputError(f"nodes feed each other ({' > '.join(error.args[1])}); change their topics") from None
        self.flush()
        for name in order:
            node = by_name[name]
            is_still_fed = any(by_name[feeder] not in self._finished for feeder in feeders[name])
            awaits_events = "events" in node.inputs and not after_events
            if node in self._finished or is_still_fed or awaits_events:
                continue
            self._finished.append(node)
            self._routes.clear()
            self.call(node, node.finish)
            self.flush()

    def sample(self, now_s: float) -> None:
        """Called between calls, to start or end a window of timing."""
        should_time = int(now_s / WINDOW_S) % WINDOWS_PER_SAMPLE == 0
        is_timing = self._turn_began_s is not None
        if should_time != is_timing:
            self._switch_to(BOOKKEEPING)
            self._turn_began_s = time.thread_time() if should_time else None
        if self._began_s is None:
            self._began_s = time.thread_time()

    def cpu_s(self) -> dict[str, float]:
        """The thread's CPU time, shared out as the timed windows were."""
        used_s = 0.0 if self._began_s is None else time.thread_time() - self._began_s
        return {name: used_s * seconds / sum(self._sampled_s.values()) for name, seconds in self._sampled_s.items()}

    def _is_urgent(self, packet: Packet) -> bool:
        return packet.topic.direct or (self._live and packet.topic.urgent)

    def _route(self, topic: str, camera: str) -> tuple[list[Outbox], list[Node]]:
        if (topic, camera) not in self._routes:
            hearing = (node for node in self._nodes if not camera or node.context.camera in ("", camera))
            self._routes[topic, camera] = (
                [outbox for outbox in self.outboxes if outbox.wants(topic, camera)],
                [node for node in hearing if topic in node.inputs and node not in self._finished],
            )
        return self._routes[topic, camera]

    def _switch_to(self, name: str) -> str:
        """Charges the time since the last turn to the node that was running, and returns its name."""
        previous = self.running
        if self._turn_began_s is not None:
            now_s = time.thread_time()
            self._sampled_s[previous] += now_s - self._turn_began_s
            self._turn_began_s = now_s
        self.running = name
        return previous
