"""What a node is: messages in, messages out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from stream.clock import steady_ns
from stream.messages import Message
from stream.transport.codec import Packet


@dataclass(frozen=True)
class Context:
    """What a node knows of its run."""

    name: str = ""
    camera: str = ""  # if set, the node hears of no other camera
    settings: dict[str, Any] = field(default_factory=dict)  # the node's own, from the rig file
    run: dict[str, Any] = field(default_factory=dict)  # rig, species and cameras, as the recording states them
    live: bool = False
    restarts: int = 0  # of the node's process, in a live run
    previous: dict[str, Any] = field(default_factory=dict)  # after a restart, the node's last `status`


@dataclass
class Services:
    """What the runtime lends to sources and sinks. Stages have no clock."""

    utc_offset_ns: int = 0
    agree: Callable[[str, Any], Any] = lambda key, value: value  # the first value that any process gave for a key
    ask: Callable[..., Any] = lambda command, **arguments: None  # a command to the supervisor, not waited for

    def now_ns(self) -> int:
        """UTC that never steps, the same in every process of the run. On other hosts it follows the hub's."""
        return steady_ns() + self.utc_offset_ns


class Node:
    """A stage. Name the topics it takes and gives, and write `process`."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()

    def __init__(self, context: Context) -> None:
        self.context = context

    def process(self, message: Any) -> Iterable[Message] | None:
        """Handles one message of `inputs`; returns or yields messages of `outputs`."""
        return None

    def finish(self) -> Iterable[Message] | None:
        """Called once, after the last input: give out what was held back, and close what is open."""
        return None

    def status(self) -> dict[str, Any]:
        """A few current figures for `wingstream status`."""
        return {}


class Gate(Node):
    """A stage that holds cameras' messages until it has them all."""

    def is_full(self, camera: str) -> bool:
        """Whether a run from files should make this camera wait."""
        return False


class Device(Node):
    """A node that owns I/O, threads or a clock: a source or a sink."""

    is_source = False  # the run ends when every source is `done`
    done = False

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context)
        self.services = services

    def start(self, start_ns: int) -> None:
        """Called when every edge of the graph is connected."""

    def receive(self, packet: Packet) -> Iterable[Message] | None:
        """As `process`, for sinks that pass bytes on without decoding them."""
        return self.process(packet.message)

    def wait_s(self) -> float:
        """How long until `poll` has something to do."""
        return 0.1

    def poll(self) -> Iterable[Message] | None:
        """Does what is due, without waiting."""
        return None

    def abort(self) -> None:
        """The run is ending without `finish`: make safe what has been written."""
