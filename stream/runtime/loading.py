"""Makes a node from the name of its class, and names the usual slips in a user's node."""

import importlib

from stream.errors import InputError
from stream.graph import NodeSpec
from stream.node import Context, Device, Node, Services
from stream.runtime.protocol import WorkerSpec
from stream.topics import find_topic

RESTARTS_PER_JOIN = 1000  # A host that joins again counts as this many restarts, so that its track ids are unused.


def make_context(spec: NodeSpec, worker: WorkerSpec) -> Context:
    return Context(
        name=spec.name,
        camera=spec.camera,
        settings=spec.settings,
        run=worker.run,
        live=worker.live,
        restarts=worker.restarts + RESTARTS_PER_JOIN * worker.joined,
        previous=worker.previous.get(spec.name, {}),
    )


def make_node(spec: NodeSpec, context: Context, services: Services) -> Node:
    node_class = _import_class(spec)
    node = node_class(context, services) if issubclass(node_class, Device) else node_class(context)
    node.context = context  # A user's constructor may not have called ours.
    for topics in (node.inputs, node.outputs):
        if topics and isinstance(topics, str):
            raise InputError(f"node '{spec.name}': its inputs and outputs are tuples; add a comma, as in ('{topics}',)")
    for topic in (*node.inputs, *node.outputs):
        find_topic(topic)
    return node


def _import_class(spec: NodeSpec) -> type[Node]:
    module, _, name = spec.path.replace(":", ".").rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"node '{spec.name}': cannot import {spec.path} ({error}); give module.Class, with the "
            "module installed or beside the rig file"
        ) from error
    if not (isinstance(found, type) and issubclass(found, Node)):
        raise InputError(f"node '{spec.name}': {spec.path} is not a node; derive it from stream.Node")
    return found
