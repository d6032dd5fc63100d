"""A whole night in little: leaks and creep over a long run, and how soon a killed process is back."""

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
FAULTS = {"SIGKILL": psutil.Process.kill, "SIGSTOP": psutil.Process.suspend}  # psutil has both on Windows too.
CALM_S = 3.0  # between a recovery and the next signal


class FaultInjector:
    """Signals each process in turn, and times the wait until its successor has caught up."""

    def __init__(self) -> None:
        self.recovery_s: dict[str, float] = {}
        self.supervisor: Supervisor | None = None
        self._faults: list[tuple[str, str]] | None = None  # the signals and processes that are left, in order
        self._signalled_s = 0.0  # when the first of them was signalled; 0 if it has not been
        self._cpu_s = 0.0  # of that process; its successor's first report differs
        self._restarted = False
        self._next_signal_s = time.monotonic() + 3 * CALM_S

    def __call__(self, message: Message) -> None:
        if isinstance(message, Event) and message.kind == "restarted":
            self._restarted = True
        if not isinstance(message, Status) or message.data["state"] != "running" or not self.supervisor:
            return
        now_s = time.monotonic()
        processes = message.data["processes"]
        if self._faults is None:
            self._faults = [(kind, name) for kind in FAULTS for name in processes]
        if not self._faults:
            self.supervisor.stop()
            return
        kind, name = self._faults[0]
        process = processes[name]
        if not self._signalled_s:
            if now_s > self._next_signal_s:
                self._signalled_s = now_s
                self._restarted = False
                self._cpu_s = process["cpu_s"]
                FAULTS[kind](psutil.Process(process["pid"]))
        elif not self._restarted:
            self._cpu_s = process["cpu_s"]
        elif process["cpu_s"] != self._cpu_s:
            self.recovery_s[f"{kind} {name}"] = now_s - self._signalled_s
            self._faults.pop(0)
            self._signalled_s = 0.0
            self._next_signal_s = now_s + CALM_S


def recoveries(rig: Path) -> dict[str, float]:
    run = describe_run(resolve_settings(Request([rig])), True, 1_000_000)
    injector = FaultInjector()
    out = rig.parent / "faults"
    layout.create(out, run.as_dict())
    monitor = {"host": "127.0.0.1", "port": 0, "token": ""}
    injector.supervisor = Supervisor(assemble(run, out, monitor=monitor), injector, control_commands(run))
    injector.supervisor.run()
    return injector.recovery_s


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
    lines = [f"Back after {fault:<24}{seconds:5.1f} s" for fault, seconds in figures["recovery_s"].items()]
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
