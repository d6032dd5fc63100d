"""What the supervisor and its workers say to each other, and the states that a worker goes through."""

import dataclasses
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self

from stream.graph import NodeSpec
from stream.transport.codec import pack, unpack


class State(StrEnum):
    """A worker goes through these in order, as far as DONE. `wingstream status` shows them."""

    STARTING = "starting"
    MADE = "made"  # has made its nodes
    CONNECTING = "connecting"
    CONNECTED = "connected"
    RUNNING = "running"
    DRAINED = "drained"  # Its input has ended, and it waits for the last events. Only if a node takes events.
    CLOSING = "closing"
    DONE = "done"
    DOWN = "down"  # has failed, and will be restarted
    GONE = "gone"  # has failed, and is left off


ENDED = (State.DONE, State.GONE)
INPUT_ENDED = (State.DRAINED, *ENDED)


class Command(StrEnum):
    """From the supervisor to a worker. The comments name the details that go with each."""

    CONNECT = "connect"  # edges
    START = "start"  # start_ns
    DELIVER = "deliver"  # wire: a message for its nodes
    CLOCK = "clock"  # utc_offset_ns
    AGREED = "agreed"  # value: the answer to PROPOSE
    GONE = "gone"  # process: a neighbour that has ended for good
    STOP = "stop"  # Its sources are to end.
    CLOSE = "close"  # No more events will come.
    EXIT = "exit"
    ABORT = "abort"


class Notice(StrEnum):
    """From a worker to the supervisor. The comments name the details that go with each."""

    MADE = "made"  # ports
    CONNECTED = "connected"
    HEARTBEAT = "heartbeat"  # report
    EVENT = "event"  # wire
    PROPOSE = "propose"  # key, value: see `Services.agree`
    ASK = "ask"  # request: as on the control socket
    DRAINED = "drained"  # report
    DONE = "done"  # report
    FAILED = "failed"  # node, bad_input, text, type, trace


@dataclass(frozen=True, kw_only=True)
class WorkerSpec:
    """Everything that a worker needs in order to start. It reads this from its standard input."""

    process: str
    address: str = ""  # of the supervisor's socket
    nodes: list[NodeSpec] = field(default_factory=list)
    run: dict[str, Any] = field(default_factory=dict)
    live: bool = False
    import_folders: list[str] = field(default_factory=list)
    utc_offset_ns: int = 0  # from the steady clock to the run's UTC
    restarts: int = 0  # of this process
    joined: int = 0  # times that this host had joined the run before
    previous: dict[str, Any] = field(default_factory=dict)  # after a restart, each node's last status

    @property
    def identity(self) -> str:
        """The name of its socket. It differs after a restart, so that a dead process's notices are told apart."""
        return f"{self.process}#{self.restarts}"

    def to_bytes(self) -> bytes:
        return pack({**vars(self), "nodes": [dataclasses.asdict(node) for node in self.nodes]})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        fields = unpack(data)
        fields["nodes"] = [NodeSpec(**node) for node in fields["nodes"]]
        return cls(**fields)
