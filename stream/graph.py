"""Which nodes run in which process, and the edges that follow from their topics."""

from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from stream.errors import InputError


@dataclass(frozen=True)
class NodeSpec:
    name: str
    path: str  # module.Class
    process: str
    camera: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    nice: int = 0  # above 0, the node yields the CPU to those on the way from frame to position
    carries: list[str] = field(default_factory=list)  # other hosts' cameras whose messages it brings


@dataclass(frozen=True)
class Graph:
    nodes: list[NodeSpec]
    run: dict[str, Any]
    live: bool
    import_folders: list[str] = field(default_factory=list)  # where users' nodes are looked for
    watchdog_s: float = 3.0  # of silence, after which a live process is taken to hang

    @property
    def fps(self) -> float:
        return self.run.get("fps", 1.0)

    @property
    def processes(self) -> list[str]:
        return list(dict.fromkeys(node.process for node in self.nodes))


class Peers:
    """The other hosts of a run. This class stands for none."""

    name = ""
    clock_offset_ns = 0  # to add to this host's UTC for the hub's
    joined = 0  # times that this host had joined the run before

    def __init__(self) -> None:
        self._agreed: dict[str, Any] = {}

    def agree(self, key: str, value: Any) -> Any:
        """The first value that any process proposed."""
        return self._agreed.setdefault(key, value)

    def start_ns(self, now_ns: int) -> int | None:
        """Asked until there is an answer, once this host is ready: when the run starts, on the hub's clock."""
        return now_ns


@dataclass(frozen=True)
class Ports:
    """The topics of a node, known once its process has made it."""

    name: str
    process: str
    camera: str
    inputs: list[str]
    outputs: list[str]
    carries: list[str] = field(default_factory=list)

    def feeds(self, other: "Ports") -> list[str]:
        """The topics that flow from this node to the other. Events go by the supervisor instead."""
        if self.camera and other.camera and self.camera != other.camera:
            return []
        return [topic for topic in self.outputs if topic in other.inputs and topic != "events"]


@dataclass
class Edge:
    """One connection between two processes."""

    sender: str
    receiver: str
    address: str = ""
    routes: list[tuple[str, str]] = field(default_factory=list)  # topic, and the camera wanted or ""
    cameras: list[str] = field(default_factory=list)  # whose messages it carries


def find_edges(ports: list[Ports]) -> list[Edge]:
    edges: dict[tuple[str, str], Edge] = {}
    for sender in ports:
        for receiver in ports:
            topics = sender.feeds(receiver)
            if not topics or sender.process == receiver.process:
                continue
            edge = edges.setdefault((sender.process, receiver.process), Edge(sender.process, receiver.process))
            edge.routes += [(topic, receiver.camera) for topic in topics]
            for camera in (sender.camera, *sender.carries):
                if camera and camera not in edge.cameras:
                    edge.cameras.append(camera)
    _refuse_circles(list(edges.values()))
    return list(edges.values())


def _refuse_circles(edges: list[Edge]) -> None:
    order: TopologicalSorter[str] = TopologicalSorter()
    for edge in edges:
        order.add(edge.receiver, edge.sender)
    try:
        order.prepare()
    except CycleError as error:
        circle = " > ".join(error.args[1])
        raise InputError(
            f"the rig's processes wait on each other ({circle}); group the nodes so that messages flow one way"
        ) from None
