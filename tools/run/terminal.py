"""What a run shows in the terminal: a progress bar on files, a status table when live, and every event."""

import contextlib
import io
import math
import shlex
from collections import Counter
from pathlib import Path
from typing import Any, Self

import segno
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from nodes.shared.run.description import Run
from nodes.shared.warnings import Warnings
from stream.errors import counted, plain
from stream.messages import Event, Message, Status
from tools.run.links import links
from tools.shared.wording import duration

LINE_EVERY_S = 5.0  # when the output is not a terminal
AGAIN_S = 600.0
RECURRING = {  # by the event's kind
    "frozen": "the picture froze",
    "swamped": "the picture changed all over",
    "crowded": "there were too many blobs",
    "dropped": "frames were lost",
}
STARTING = "Starting"
MIN_ELAPSED_S = 1e-3  # to divide by, at the very start


def cameras_of(status: dict[str, Any]) -> list[dict[str, Any]]:
    """The figures of each camera's source, with those of its segmentation and its recorder."""
    nodes = status["nodes"]
    cameras = []
    for figures in nodes.values():
        name = figures.get("camera")
        if name and "dropped" in figures:
            cameras.append(nodes.get(f"segment:{name}", {}) | nodes.get(f"record:{name}", {}) | figures)
    return cameras


def _net_counts(status: dict[str, Any]) -> list[tuple[str, int]]:
    """Of each line and plane."""
    return [pair for node in status["nodes"].values() for pair in node.get("net", {}).items()]


def _frames_done(status: dict[str, Any]) -> int:
    return max((camera["frames"] for camera in cameras_of(status)), default=0)


def _frames_expected(run: Run) -> int | None:
    if run.replay:
        return run.replay.frames
    counts = [camera.frames for camera in run.cameras if camera.frames is not None]
    if len(counts) < len(run.cameras):
        return None
    return max(counts) * run.loops - (run.resume.frame if run.resume else 0)


def headline(status: dict[str, Any]) -> str:
    nodes = status["nodes"]
    parts = [f"{status['state']} at frame {status['frame']}"]
    parts.append(f"{sum(camera['dropped'] for camera in cameras_of(status))} dropped")
    if progress := nodes.get("calibrate", {}).get("progress"):
        parts.append(f"calibrating ({progress.rstrip('.')})")
    elif "in_view" in nodes.get("track3d", {}):
        parts.append(f"{nodes['track3d']['in_view']} in 3D")
    latency = nodes.get("publish", {}).get("latency_ms", {})
    if status["live"] and "positions" in latency:
        parts.append(f"latency {latency['positions']:.1f} ms")
    parts += [f"{name} net {net}" for name, net in _net_counts(status)]
    if status["shed"]:
        parts.append(f"leaving out {', '.join(status['shed'])}")
    if left_s := nodes.get("record", {}).get("left_s"):
        parts.append(f"disk lasts {duration(left_s)}")
    return ", ".join(parts)


def status_table(status: dict[str, Any]) -> RenderableType:
    table = Table("camera", "frames", "fps", "dropped", "in view", "recording", box=None)
    for camera in cameras_of(status):
        rate = camera["frames"] / max(status["elapsed_s"], MIN_ELAPSED_S)
        dropped = Text(str(camera["dropped"]), "bold red" if camera["dropped"] else "")
        table.add_row(
            Text(camera["camera"]),
            str(camera["frames"]),
            f"{rate:.1f}",
            dropped,
            str(camera.get("in_view", "")),
            camera.get("level", ""),
        )
    return Group(table, Text(headline(status)))


def print_status(status: dict[str, Any]) -> None:
    console = Console(highlight=False, markup=False)
    elapsed_s = max(status["elapsed_s"], MIN_ELAPSED_S)
    nodes = Table("node", "CPU", box=None)
    for name, figures in status["nodes"].items():
        nodes.add_row(name, f"{figures['cpu_s'] / elapsed_s:.0%}")
    processes = Table("process", "pid", "state", box=None)
    for name, process in status["processes"].items():
        processes.add_row(name, str(process["pid"]), process["state"])
    events = [plain(f"[{event['time_s']:.1f} s] {event['kind']}: {event['text']}") for event in status["events"]]
    console.print(status_table(status), "", processes, "", nodes, *events, sep="\n")


class Terminal:
    def __init__(self, run: Run, monitor: dict[str, Any] | None, quiet: bool = False) -> None:
        self._quiet = quiet
        self._monitor = monitor  # until its address has been printed
        self._run = run
        self._console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)
        self._progress = Progress(TextColumn("Frames"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
        self._task = self._progress.add_task("", total=_frames_expected(run))
        self._live = Live(Text(STARTING), console=self._console, auto_refresh=False, transient=True)
        self._next_line_s = LINE_EVERY_S
        self._warnings = Warnings()
        self._recurrences: Counter[tuple[str, str]] = Counter()  # by camera and kind
        self._said_s: dict[tuple[str, str], float] = {}
        self.unrecorded = 0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        else:
            self.say(STARTING)
        return self

    def __exit__(self, *details: object) -> None:
        with contextlib.suppress(OSError):
            self._live.stop()

    def say(self, text: str, style: str = "") -> None:
        if self._quiet:
            return
        with contextlib.suppress(OSError):  # A terminal that has gone must not take the run with it.
            self._console.print(Text(plain(text), style))

    def show(self, message: Message) -> None:
        if isinstance(message, Event):
            text = f"[{message.time_s:.1f} s] {message.text}"
            if message.remedy:
                text += f". {message.remedy}"
            if not self._is_repeat(message):
                self.say(text, "bold red" if message.fault else "")
            self._warnings.add(message)
            if message.kind == "unrecorded":
                self.unrecorded = message.data["messages"]
        elif isinstance(message, Status):
            with contextlib.suppress(OSError):
                self._show_status(message.data)

    def _is_repeat(self, event: Event) -> bool:
        """A fault that recurs is said once, and counted at the end. A live run says it again now and then."""
        if event.kind not in RECURRING:
            return False
        subject = event.camera, event.kind
        self._recurrences[subject] += 1
        if subject in self._said_s and not (self._run.live and event.time_s > self._said_s[subject] + AGAIN_S):
            return True
        self._said_s[subject] = event.time_s
        return False

    def conclude(self, status: dict[str, Any], out: Path, stopped: bool) -> None:
        frames = _frames_done(status)
        if not frames:
            self.say("Stopped before the first frame.")
            return
        cameras = cameras_of(status)
        if not status["live"]:
            if stopped:
                self.say("Stopped before the end of the input; the results cover only a part of it.", "bold red")
            else:
                self._name_short_cameras(cameras)
        for (camera, kind), times in self._recurrences.items():
            if times > 1:
                self.say(f"{camera}: {RECURRING[kind]} {times} times in all; 'wingstream info' has them.", "red")
        dropped = sum(camera["dropped"] for camera in cameras)
        counts = "".join(f"Net count across {name}: {net}. " for name, net in _net_counts(status))
        if not counts and not self._run.is_3d:
            counts = "Nothing was counted, as there is no line: add --line, or use 'wingstream count'. "
        speed = frames / self._run.fps / status["elapsed_s"]
        if warnings := self._warnings.listed():
            self.say("The results may be wrong:", "bold red")
            for warning in warnings:
                self.say(f"  {warning['text']}. {warning['remedy']}", "red")
            counts += f"See the {counted(len(warnings), 'warning')} above. "
        if self._run.resume:  # Its counts are only of a part.
            return
        self.say(
            f"{counted(frames, 'frame')}, {dropped} dropped, at {speed:.2f} times real time. {counts}"
            f"Next: wingstream export {shlex.quote(str(out))} --to FOLDER"
        )

    def _name_short_cameras(self, cameras: list[dict[str, Any]]) -> None:
        last_frame = max(camera["frame"] for camera in cameras)
        for camera in cameras:
            if camera["frame"] == last_frame:
                continue
            if camera["frames"]:
                self.say(f"{camera['camera']} ended before the others, at frame {camera['frame']}.")
            else:
                self.say(f"{camera['camera']} gave no frame.")

    def _show_links(self, monitor: dict[str, Any], port: int) -> None:
        addresses = links(monitor, port)
        for address in addresses:
            self.say(f"Monitor: {address}", "bold")
        if monitor["token"]:
            code = io.StringIO()
            segno.make(addresses[0], micro=False).terminal(code, compact=True)
            self._console.print(code.getvalue(), style="white on black")

    def _show_status(self, status: dict[str, Any]) -> None:
        if self._monitor and "monitor" in status["nodes"]:
            monitor = self._monitor
            self._monitor = None
            self._show_links(monitor, status["nodes"]["monitor"]["port"])
        self._progress.update(self._task, completed=_frames_done(status))
        if self._console.is_terminal:
            running = status_table(status) if status["live"] else self._progress
            self._live.update(Text(STARTING) if status["state"] == "starting" else running, refresh=True)
        elif status["elapsed_s"] >= self._next_line_s:
            self._next_line_s = (math.floor(status["elapsed_s"] / LINE_EVERY_S) + 1) * LINE_EVERY_S
            self.say(headline(status))
