"""Runs a graph for the command line: claims the recording's folder, shows progress, and stops on Ctrl-C."""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from nodes.shared.run.description import Run
from stream.errors import RunError
from stream.messages import Message
from stream.recording import layout
from stream.runtime.supervisor import Supervisor
from tools.run.assemble import assemble
from tools.run.commands import control_commands
from tools.run.disk import forecast
from tools.run.links import monitor_settings
from tools.run.precompile import precompile
from tools.run.signals import on_stop_signals
from tools.run.terminal import Terminal

if TYPE_CHECKING:
    from stream.hosts.handshake import Hub, Member
    from tools.run.hosts import Share

ON_SCHEDULE = "Stopped on schedule"


def new_folder() -> Path:
    """Where a run goes without --out, as no run goes unrecorded."""
    stem = f"wingstream-{datetime.now():%Y%m%d-%H%M%S}"
    folder = Path(stem)
    number = 1
    while folder.exists():
        number += 1
        folder = Path(f"{stem}-{number}")
    return folder


def launch(
    run: Run,
    out: Path | None,
    rig_folder: Path | None = None,
    monitor_at: str | None = None,
    share: "Share | None" = None,
    peers: "Hub | Member | None" = None,
    until: datetime | None = None,
    quiet: bool = False,
    enough: Callable[[Message], bool] = lambda message: False,
) -> bool:
    """Returns whether the user stopped it. A `quiet` run is a step of another command, and shows only its progress."""

    def watch(message: Message) -> None:
        terminal.show(message)
        if enough(message) or (until and datetime.now(UTC) >= until):
            supervisor.stop(ON_SCHEDULE)

    out = out or new_folder()
    existed = out.exists()
    is_hub = share is None or share.is_hub
    is_paced = run.live or bool(run.replay and run.replay.speed)
    monitor = monitor_settings(monitor_at, by_default=(is_paced and run.settings.monitor.enabled) or not is_hub)
    graph = assemble(run, out, rig_folder, monitor)
    if share:
        graph = share.cut(graph)
    if not peers:
        layout.check_free(out)  # before the wait
    precompile(graph)
    with Terminal(run, monitor, quiet) as terminal:
        expected = forecast(run, out)
        manifest = run.as_dict()
        is_rejoining = peers and peers.joined and layout.holds(out, manifest)  # It goes on in its folder.
        if not is_rejoining:
            layout.create(out, manifest)
        try:
            supervisor = Supervisor(graph, watch, control_commands(run), peers)
            if peers:
                peers.control = supervisor.control.address
            terminal.say(f"Recording to {out}: {expected}")
            terminal.say(f"Control and subscribers: {supervisor.control.address}")
            with on_stop_signals(supervisor.stop):
                status = supervisor.run()
        finally:
            if is_hub:
                _release_if_unused(out, existed)
    if quiet and supervisor.was_stopped and supervisor.stop_reason != ON_SCHEDULE:
        raise RunError("stopped by the user")
    terminal.conclude(status, out, supervisor.was_stopped)
    if supervisor.lost_nodes:
        raise RunError(f"the run ended without {', '.join(supervisor.lost_nodes)}; see 'wingstream info {out}'")
    if terminal.unrecorded:
        raise RunError(f"{terminal.unrecorded} messages could not be saved to {out}")
    return supervisor.was_stopped and supervisor.stop_reason != ON_SCHEDULE


def _release_if_unused(out: Path, existed: bool) -> None:
    """A run that failed to start has recorded nothing, and should not bar the next try from the same --out."""
    if not any(out.glob("*/*.mcap")):
        with contextlib.suppress(OSError):
            (out / layout.MANIFEST).unlink()
            if not existed:
                out.rmdir()
