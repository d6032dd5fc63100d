"""One host's share of a rig that spans several."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import Any

from nodes.shared.run.description import CameraDescription, Run
from nodes.shared.run.settings import Settings
from stream.errors import InputError, suggestion
from stream.graph import Graph, NodeSpec
from stream.hosts.handshake import Hub, Member
from stream.transport.keys import Key
from tools.run.cameras import describe_source
from tools.run.describe import describe_run
from tools.run.models import describe_models

OWN = {"meta", "keys", "monitor"}  # sections in which hosts may differ
DOWNLINK = "stream.hosts.link.Downlink"
UPLINK = "stream.hosts.link.Uplink"
POLL_S = 0.05  # between looks at which hosts have joined
# The hub's ports, counted from the one in the rig file.
CONTROL_PORT = 0  # for hosts that join, and for commands
SUBSCRIBER_PORT = 1
FIRST_LINK_PORT = 2  # Each other host has one.


def _portable(value: Any) -> Any:
    """Each host keeps its files where it likes."""
    if isinstance(value, dict):
        return {key: _portable(inner) for key, inner in value.items() if key != "producer"}
    if isinstance(value, list):
        return [_portable(inner) for inner in value]
    if isinstance(value, str) and PurePath(value).is_absolute():
        return PurePath(value).name
    return value


def _wait_for_hosts(hub: Hub, say: Callable[[str], None]) -> None:
    announced: list[str] = []
    while missing := hub.missing:
        if missing != announced:
            say(f"Waiting for {', '.join(missing)}")
            announced = missing
        while hub.complaints:
            say(hub.complaints.pop())
        time.sleep(POLL_S)


class Share:
    """The hub runs everything but the cameras that the rig gives to other hosts."""

    def __init__(self, settings: Settings, name: str) -> None:
        if name not in settings.hosts:
            remedy = suggestion(name, settings.hosts) if settings.hosts else "add a 'hosts' section to it"
            raise InputError(f"--host {name}: the rig has no such host; {remedy}")
        self.name = name
        self._settings = settings
        self._key = Key.read(Path(settings.keys) / f"{name}.key")
        self._hub = next(host for host in settings.hosts.values() if host.address)
        self._members = {member: host.cameras for member, host in settings.hosts.items() if not host.address}
        self.is_hub = name not in self._members
        remote = {camera for cameras in self._members.values() for camera in cameras}
        self.cameras = self._members.get(name) or [spec.name for spec in settings.cameras if spec.name not in remote]

    @contextlib.contextmanager
    def handshake(self, live: bool, loops: int, say: Callable[[str], None]) -> Iterator[tuple[Run, Hub | Member]]:
        """Gives the run's description, which is the same on every host."""
        settings = self._settings
        described = {
            spec.name: describe_source(spec, settings).model_dump(exclude={"name"})
            for spec in settings.cameras
            if spec.name in self.cameras
        }
        rig = _portable(settings.model_dump(mode="json", exclude=OWN)) | {"--realtime": live, "--loop": loops}
        address = self._address(CONTROL_PORT)
        if not self.is_hub:
            with contextlib.closing(Member(self.name, self._key, address, say)) as member:
                run = Run.of(member.join(rig, described))
                for told, own in zip(run.settings.cameras, settings.cameras, strict=True):
                    told.url = own.url  # No host tells another a password.
                yield run, member
            return
        with contextlib.closing(Hub(self.name, list(self._members), rig, self._key, address)) as hub:
            _wait_for_hosts(hub, say)
            for of_member in hub.cameras.values():
                described |= of_member
            cameras = [CameraDescription(name=spec.name, **described[spec.name]) for spec in settings.cameras]
            run = describe_run(settings, live, loops, cameras)
            hub.run = run.as_dict()
            yield run, hub

    def cut(self, graph: Graph) -> Graph:
        """This host's nodes and links, with its own paths to files."""
        return self._hub_graph(graph) if self.is_hub else self._member_graph(graph)

    def _hub_graph(self, graph: Graph) -> Graph:
        publisher = {"hub": {"key": str(self._key.path), "address": self._address(SUBSCRIBER_PORT)}}
        nodes = []
        for node in graph.nodes:
            if node.name == "publish":
                nodes.append(dataclasses.replace(node, settings=publisher))
            elif not node.camera or node.camera in self.cameras:
                nodes.append(node)
        for member, cameras in self._members.items():
            name = f"link:{member}"
            nodes.append(NodeSpec(name, DOWNLINK, name, settings=self._link_settings(member), carries=cameras))
        return dataclasses.replace(graph, nodes=nodes)

    def _member_graph(self, graph: Graph) -> Graph:
        nodes = [node for node in graph.nodes if node.camera in self.cameras]
        nodes.append(NodeSpec(f"uplink:{self.name}", UPLINK, "uplink", settings=self._link_settings(self.name)))
        run = dataclasses.replace(Run.of(graph.run), settings=self._settings)
        models = describe_models(run, species_chosen="species" in self._settings.model_fields_set)
        run = dataclasses.replace(run, landmarks=models)
        return dataclasses.replace(graph, nodes=nodes, run=run.as_dict())

    def _link_settings(self, member: str) -> dict[str, str]:
        address = self._address(FIRST_LINK_PORT + list(self._members).index(member))
        return {"host": member, "key": str(self._key.path), "address": address}

    def _address(self, port_offset: int) -> str:
        return f"{self._hub.address}:{self._hub.port + port_offset}"
