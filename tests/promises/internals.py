"""All that these tests need from behind the public interface. When a module moves, only this file follows it."""

import contextlib
import io
from unittest import mock

import typer

from nodes.shared.body.species import Species
from nodes.shared.run.settings import Settings
from stream.runtime.supervisor import Supervisor
from tools.cli import app

SETTINGS_FILES = {"rig": Settings, "species": Species}
COMMAND = typer.main.get_command(app)


class _NotStarted(Exception):
    pass


def invoke(*arguments):
    """What a command prints. It runs in this process, which saves the start of another."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = COMMAND.main([str(argument) for argument in arguments], standalone_mode=False)
    assert not status
    return printed.getvalue()


def planned_nodes(*arguments):
    """The process of each node that a command would start."""
    with (
        mock.patch.object(Supervisor, "__init__", side_effect=_NotStarted) as supervisor,
        contextlib.suppress(_NotStarted),
    ):
        invoke(*arguments)
    graph = supervisor.call_args.args[0]
    return {node.name: node.process for node in graph.nodes}
