"""A whole night in little: leaks and creep over a long run, and how soon a killed process is back."""

import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

from nodes.shared.run.settings import Settings
from stream.messages import Event, Message, Status
from stream.recording import layout
from stream.runtime.supervisor import Supervisor
from tools.bench.measure import measure
from tools.bench.session import announce, prepare
from tools.run.assemble import assemble
from tools.run.commands import control_commands
from tools.run.describe import describe_run
from tools.run.request import Request, resolve_settings

NIGHT_HOURS_A_MINUTE = 0.4  # so that a soak of 20 minutes has a night of 8 hours
SMALL = {"width": 512, "height": 96, "in_view": 2, "seconds": 60}  # wide enough for a bat to leave a track
SMALL_FPS = 20.0
CALM_S = 3.0  # between a recovery and the next blow


class Saboteur:
    """Signals each process in turn, and times the wait until its successor has caught up."""

    def __init__(self) -> None:
        self.recovery_s: dict[str, float] = {}
        self.supervisor: Supervisor | None = None
        self._cpu_s = 0.0  # of the process that was struck; its successor's first report differs
        self._blows: list[tuple[str, str]] | None = None
        self._struck_s, self._calm_s, self._back = 0.0, time.monotonic() + 3 * CALM_S, False

    def __call__(self, message: Message) -> None:
        self._back |= isinstance(message, Event) and message.kind == "restarted"
        if not isinstance(message, Status) or message.data["state"] != "running" or not self.supervisor:
            return
        now_s, processes = time.monotonic(), message.data["processes"]
        if self._blows is None:
            self._blows = [
                (kind, name) for kind in ("SIGKILL", "SIGSTOP") if hasattr(signal, kind) for name in processes
            ]
        if self._struck_s and self._back and processes[self._blows[0][1]]["cpu_s"] != self._cpu_s:
            self.recovery_s[" ".join(self._blows.pop(0))] = now_s - self._struck_s
            self._struck_s, self._calm_s = 0.0, now_s + CALM_S
        elif not self._blows:
            self.supervisor.stop()
        elif self._struck_s:
            self._cpu_s = self._cpu_s if self._back else processes[self._blows[0][1]]["cpu_s"]
        elif now_s > self._calm_s:
            kind, name = self._blows[0]
            self._struck_s, self._back, self._cpu_s = now_s, False, processes[name]["cpu_s"]
            psutil.Process(processes[name]["pid"]).send_signal(getattr(signal, kind))


def recoveries(rig: Path) -> dict[str, float]:
    run, saboteur = describe_run(resolve_settings(Request([rig])), True, 1_000_000), Saboteur()
    layout.create(out := rig.parent / "sabotaged", run.as_dict())
    monitor = {"host": "127.0.0.1", "port": 0, "token": ""}
    saboteur.supervisor = Supervisor(assemble(run, out, monitor=monitor), saboteur, control_commands(run))
    saboteur.supervisor.run()
    return saboteur.recovery_s


def soak(settings: Settings, minutes: float) -> dict[str, Any]:
    small = settings.model_copy(update={"fps": SMALL_FPS, "scene": settings.scene.model_copy(update=SMALL)})
    with tempfile.TemporaryDirectory(prefix="wingstream-bench-", dir=".") as scratch:
        rig = prepare(settings, Path(scratch) / "field")
        announce("killing and stopping each process")
        figures: dict[str, Any] = {"recovery_s": recoveries(rig)}
        announce(f"live for {minutes:g} minutes, with patches and a viewer")
        figures["live"] = measure(rig, 60 * minutes, "patches", True, 1)
        announce(f"{NIGHT_HOURS_A_MINUTE * minutes:g} hours of small frames")
        figures["night"] = measure(
            prepare(small, Path(scratch) / "small"), 3600 * NIGHT_HOURS_A_MINUTE * minutes, "results"
        )
    return figures


def as_text(figures: dict[str, Any]) -> str:
    lines = [f"Back after {blow:<24}{seconds:5.1f} s" for blow, seconds in figures["recovery_s"].items()]
    for name in ("live", "night"):
        run = figures[name]
        lines.append(f"{name}: {run['frames']} frames, {run['dropped']} dropped, {run['tracks']} tracks in 3D")
        lines += [f"  {count} times: {text}" for text, count in Counter(run["faults"]).most_common(5)]
        for title, key in (
            ("memory, MB", "memory_mb"),
            ("open files", "open_files"),
            ("latency, ms", "median_latency_ms"),
        ):
            lines.append(f"  {title:<14}" + ", ".join(f"{value:.1f} {when}" for when, value in run[key].items()))
        lines.append(f"  the last frame's time is off by {1e9 * run['time_error_s']:.1f} ns")
    return "\n".join(lines)
