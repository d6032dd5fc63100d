"""One host's share of a rig that spans several."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import Any

from nodes.shared.body.species import Species
from nodes.shared.run.settings import Settings
from stream.errors import InputError, suggestion
from stream.graph import Graph, NodeSpec
from stream.hosts.handshake import Hub, Member
from stream.transport.keys import Key
from tools.run.models import describe_models
from tools.run.plan import describe_cameras, describe_run

OWN = {"meta", "keys", "monitor"}  # sections in which hosts may differ


def _portable(value: Any) -> Any:
    """Each host keeps its files where it likes."""
    if isinstance(value, dict):
        return {key: _portable(inner) for key, inner in value.items() if key != "producer"}
    if isinstance(value, list):
        return [_portable(inner) for inner in value]
    return PurePath(value).name if isinstance(value, str) and PurePath(value).is_absolute() else value


class Share:
    """The hub listens on its port for hosts and control, on the next for subscribers, and then on one for each host."""

    def __init__(self, settings: Settings, name: str) -> None:
        if name not in settings.hosts:
            remedy = suggestion(name, settings.hosts) if settings.hosts else "add a 'hosts' section to it"
            raise InputError(f"--host {name}: the rig has no such host; {remedy}")
        self._settings, self.name, self._key = settings, name, Key.read(Path(settings.keys) / f"{name}.key")
        self._hub = next(host for host in settings.hosts.values() if host.address)
        self._others = {other: host.cameras for other, host in settings.hosts.items() if not host.address}
        self.is_hub, afar = name not in self._others, {camera for own in self._others.values() for camera in own}
        self.cameras = self._others.get(name) or [spec.name for spec in settings.cameras if spec.name not in afar]

    @contextlib.contextmanager
    def meet(self, live: bool, loops: int, say: Callable[[str], None]) -> Iterator[tuple[dict[str, Any], Hub | Member]]:
        """Gives the run's description, which is the same on every host."""
        settings, cameras = self._settings, describe_cameras(self._settings, self.cameras)
        rig = _portable(settings.model_dump(mode="json", exclude=OWN)) | {"--realtime": live, "--loop": loops}
        if not self.is_hub:
            with contextlib.closing(Member(self.name, self._key, self._address(0), say)) as member:
                yield member.join(rig, cameras), member
            return
        with contextlib.closing(Hub(self.name, list(self._others), rig, self._key, self._address(0))) as hub:
            told: list[str] = []
            while missing := hub.missing:
                for text in [f"Waiting for {', '.join(missing)}"] * (missing != told) + [
                    hub.complaints.pop() for _ in list(hub.complaints)
                ]:
                    say(text)
                told = missing
                time.sleep(0.05)
            hub.run = describe_run(
                settings, live, loops, cameras | {n: c for own in hub.cameras.values() for n, c in own.items()}
            )
            yield hub.run, hub

    def cut(self, graph: Graph) -> Graph:
        """This host's nodes and links, with its own paths to files."""
        settings, key = self._settings, str(self._key.path)
        links = {
            host: {"host": host, "key": key, "address": self._address(2 + n)} for n, host in enumerate(self._others)
        }
        nodes = [node for node in graph.nodes if node.camera in self.cameras or (self.is_hub and not node.camera)]
        if self.is_hub:
            afar = {"hub": {"key": key, "address": self._address(1)}}
            nodes = [dataclasses.replace(node, settings=afar) if node.name == "publish" else node for node in nodes]
            for host, cameras in self._others.items():
                nodes.append(
                    NodeSpec(f"link:{host}", "stream.hosts.link.Downlink", f"link:{host}", "", links[host], 0, cameras)
                )
            return dataclasses.replace(graph, nodes=nodes)
        nodes.append(NodeSpec(f"uplink:{self.name}", "stream.hosts.link.Uplink", "uplink", settings=links[self.name]))
        models = describe_models(settings, Species.model_validate(graph.run["species"]), graph.run["cameras"])
        run = graph.run | {"rig": settings.model_dump(mode="json"), "landmarks": models}
        return dataclasses.replace(graph, nodes=nodes, run=run)

    def _address(self, step: int) -> str:
        return f"{self._hub.address}:{self._hub.port + step}"
