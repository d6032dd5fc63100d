"""Runs a graph for the command line: claims the recording's folder, shows progress, and stops on Ctrl-C."""

import contextlib
import itertools
import signal
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream.errors import RunError
from stream.recording import layout
from stream.runtime.supervisor import Supervisor
from tools.run.assemble import assemble
from tools.run.commands import control_commands
from tools.run.disk import forecast
from tools.run.links import monitor_order
from tools.run.terminal import Terminal

if TYPE_CHECKING:
    from stream.hosts.handshake import Hub, Member
    from tools.run.hosts import Share

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def new_folder() -> Path:
    """Where a run goes without --out, as no run goes unrecorded."""
    stem = f"wingstream-{datetime.now():%Y%m%d-%H%M%S}"
    return next(path for n in itertools.count(1) if not (path := Path(stem if n == 1 else f"{stem}-{n}")).exists())


def launch(
    run: dict[str, Any],
    out: Path | None,
    rig_folder: Path | None = None,
    monitor_at: str | None = None,
    share: "Share | None" = None,
    peers: "Hub | Member | None" = None,
) -> None:
    out, is_hub = out or new_folder(), not share or share.is_hub
    paced = bool(run["live"] or run.get("replay", {}).get("speed"))
    monitor = monitor_order(monitor_at, by_default=(paced and run["rig"]["monitor"]["enabled"]) or not is_hub)
    graph, existed = assemble(run, out, rig_folder, monitor), out.exists()
    graph = share.cut(graph) if share else graph
    with Terminal(run, monitor) as terminal:
        expected = forecast(run, out)
        if not (peers and peers.joined and layout.holds(out, run)):  # A host that rejoins goes on in its folder.
            layout.create(out, run)
        try:
            supervisor = Supervisor(graph, terminal.show, control_commands(run), peers)
            if peers:
                peers.control = supervisor.control.address
            terminal.say(f"Recording to {out}: {expected}")
            terminal.say(f"Control and subscribers: {supervisor.control.address}")
            with _stopping_on_signals(supervisor):
                status = supervisor.run()
        finally:
            if is_hub:
                _release_if_unused(out, existed)
    terminal.conclude(status, out, supervisor.was_stopped)
    if supervisor.lost_nodes:
        raise RunError(f"the run ended without {', '.join(supervisor.lost_nodes)}; see 'wingstream info {out}'")
    if terminal.unrecorded:
        raise RunError(f"{terminal.unrecorded} messages could not be saved to {out}")


def _release_if_unused(out: Path, existed: bool) -> None:
    """A run that failed to start has recorded nothing, and should not bar the next try from the same --out."""
    if not any(out.glob("*/*.mcap")):
        with contextlib.suppress(OSError):
            (out / layout.MANIFEST).unlink()
            if not existed:
                out.rmdir()


@contextlib.contextmanager
def _stopping_on_signals(supervisor: Supervisor) -> Iterator[None]:
    """The first Ctrl-C stops the graph in order; a second one does not wait."""

    def stop(number: int, frame: object) -> None:
        supervisor.stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    wanted = [n for n in STOP_SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]  # nohup
    previous = {number: signal.signal(number, stop) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
