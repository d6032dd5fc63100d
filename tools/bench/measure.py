"""One run of the real graph, measured."""

import math
import shutil
import subprocess
import sys
import time
from collections import defaultdict, deque
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from nodes.shared.run.description import Run
from nodes.shared.run.settings import Settings
from stream.messages import Message, Status
from stream.recording import layout
from stream.recording.reader import Recording
from stream.runtime.supervisor import Supervisor
from tools.bench.accuracy import score
from tools.recordings.export.tables import export_tables
from tools.recordings.summary import summarize
from tools.run.assemble import assemble
from tools.run.commands import control_commands
from tools.run.describe import describe_run
from tools.run.request import Request, resolve_settings


class Watch:
    def __init__(self, viewers: int | None) -> None:
        self._viewers = viewers
        self.watching: subprocess.Popen[bytes] | None = None
        self.memory_mb: list[float] = []
        self.open_files: list[float] = []
        self.latency_ms: list[float] = []
        self.start_s = 0.0
        self._began = time.monotonic()

    def __call__(self, message: Message) -> None:
        if not isinstance(message, Status):
            return
        status = message.data
        if status["state"] == "running":
            self.memory_mb.append(status["memory_mb"])
            self.open_files.append(status["open_files"])
            self.latency_ms.append(status["nodes"]["publish"]["latency_ms"].get("positions", 0))
            if not self.start_s:
                self.start_s = time.monotonic() - self._began - status["elapsed_s"]
        monitor = status["nodes"].get("monitor")
        if monitor and self._viewers and not self.watching:
            arguments = str(monitor["port"]), str(self._viewers)
            self.watching = subprocess.Popen([sys.executable, "-P", "-m", "tools.bench.viewers", *arguments])


def loops_for(settings: Settings, seconds: float) -> int:
    return math.ceil(seconds / (settings.scene.seconds or 1))


def measure(
    rig: Path, seconds: float | None, level: str, live: bool = False, viewers: int | None = None
) -> dict[str, Any]:
    """Loops the scene for `seconds` of stream time, or plays it once and scores it. 0 viewers is an idle monitor."""
    settings = resolve_settings(Request([rig], record=level))
    out = rig.parent / "recording"
    run = describe_run(settings, live, loops_for(settings, seconds) if seconds else 1)
    layout.create(out, run.as_dict())
    watch = Watch(viewers)
    monitor = None if viewers is None else {"host": "127.0.0.1", "port": 0, "token": ""}
    try:
        status = Supervisor(assemble(run, out, monitor=monitor), watch, control_commands(run)).run()
        figures = _figures(run, status, watch, Recording(out))
        if seconds is None:
            export_tables(Recording(out), rig.parent / "tables")
            figures["accuracy"] = score(rig.parent, rig.parent / "tables")
        return figures
    finally:
        if watch.watching:
            watch.watching.kill()
            watch.watching.wait()
        shutil.rmtree(out)


def _thirds(values: list[float], summed: Any) -> dict[str, float]:
    parts = zip(("early", "middle", "late"), np.array_split(values, 3), strict=True)
    return {name: float(summed(part)) if len(part) else 0.0 for name, part in parts}


def cpu_figures(status: dict[str, Any], sets: int) -> tuple[float, dict[str, float]]:
    """CPU for a set of frames, in ms: in all, and by stage."""
    stages: dict[str, float] = defaultdict(float)
    for name, node in status["nodes"].items():
        stages[name.partition(":")[0]] += 1000 * node["cpu_s"] / sets
    total_ms = 1000 * sum(process["cpu_s"] for process in status["processes"].values()) / sets
    stages["transport and writing"] = total_ms - sum(stages.values())
    return total_ms, dict(stages)


def _figures(run: Run, status: dict[str, Any], watch: Watch, recording: Recording) -> dict[str, Any]:
    summary = summarize(recording)
    sets = summary["frames"]
    total_ms, stages = cpu_figures(status, sets)
    raw_bytes = sets * run.frame_bytes
    recorded_bytes = sum(path.stat().st_size for path in recording.folder.glob("*/*.mcap"))
    last = deque(recording.messages("stamps", from_s=sets / run.fps - 1), maxlen=1)[0]
    return {
        "frames": sets,
        "tracks": summary["tracks3d"],
        "times_real_time": sets / run.fps / status["elapsed_s"],
        "start_s": watch.start_s,
        "cpu_ms": total_ms,
        "stage_cpu_ms": stages,
        **{name: summary[name] for name in ("latency_ms", "start_latency_ms", "steady_latency_ms")},
        "processes": list(status["processes"]),
        "previews": sum(node.get("previews", 0) for node in status["nodes"].values()),
        "dropped": sum(camera["dropped"] for camera in summary["cameras"].values()),
        "faults": [event["text"] for event in summary["events"] if event["fault"]],
        "memory_mb": _thirds(watch.memory_mb, np.max),
        "open_files": _thirds(watch.open_files, np.max),
        "median_latency_ms": _thirds(watch.latency_ms, np.median),
        "time_error_s": abs(float(Fraction(last.time_s) - last.frame / Fraction(run.fps))),
        "raw_mb_s": raw_bytes / 1e6 / status["elapsed_s"],
        "written_mb_s": recorded_bytes / 1e6 / status["elapsed_s"],
        "smaller_than_raw": raw_bytes / recorded_bytes,
    }
