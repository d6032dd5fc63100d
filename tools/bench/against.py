"""This code beside another commit's, turn about on the same frames, so that a machine's drift falls on both alike.

Each runs as `wingstream run`, and is measured from its recording. So the two need share only that command and format.
"""

import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import yaml

from nodes.shared.run.settings import Settings
from stream.errors import InputError, RunError
from stream.recording.reader import Recording
from tools.bench.accuracy import score
from tools.bench.baselines import frame_costs_ms
from tools.bench.commits import OWN_SOURCE, unpack_commit
from tools.bench.measure import cpu_figures, loops_for
from tools.bench.peer import has_peer, measure_peer
from tools.bench.session import announce, machine, prepare
from tools.recordings.export.tables import export_tables
from tools.recordings.summary import summarize
from tools.run.request import Request, resolve_settings

COMMAND = (sys.executable, "-P", "-c", "from tools.cli import main; main()", "run")
WEIGH_EVERY_S = 1.0  # Weighing walks every process's pages, so it is done seldom, and never in a paced run.
THIS = "this"  # the name of the code that is running

Figures = dict[str, float]


def _proportional_mb(pid: int) -> float:
    """Of a process and its children, with each shared page counted once. Only Linux tells it."""
    with suppress(psutil.Error):
        family = [psutil.Process(pid), *psutil.Process(pid).children()]
        return sum(getattr(member.memory_full_info(), "pss", math.nan) for member in family) / 1e6
    return 0.0


class Contender:
    def __init__(self, name: str, source: Path, rig: Path) -> None:
        self.name = name
        self._source = source
        self._rig = rig

    def accuracy(self, scene: Path) -> Figures:
        """One pass, which also compiles whatever has not been."""
        tables = self._rig.parent / "tables"
        with self._run() as (recording, _):
            export_tables(recording, tables)
        scores = score(scene, tables)
        shutil.rmtree(tables)
        return {name: scores.get(name, math.nan) for name in ("2d_idf1", "3d_idf1")}

    def speed(self, loops: int) -> Figures:
        with self._run("--loop", str(loops), weigh=True) as (recording, peak_mb):
            status = deque(recording.messages("status"), maxlen=1)[0].data
        sets = max(node.get("frames", 0) for node in status["nodes"].values())
        total_ms, stages = cpu_figures(status, sets)
        return {
            "times_real_time": sets / recording.run["fps"] / status["elapsed_s"],
            "memory_mb": peak_mb,
            "cpu_ms": total_ms,
            **{f"stage {name}": ms for name, ms in stages.items()},
        }

    def latency(self, loops: int) -> Figures:
        with self._run("--loop", str(loops), "--realtime") as (recording, _):
            summary = summarize(recording)
        figures = {
            "dropped": sum(camera["dropped"] for camera in summary["cameras"].values()),
            "shed": sum(event["kind"] == "shed" and event["fault"] for event in summary["events"]),
        }
        for part in ("start", "steady"):
            for topic, percentiles in summary[f"{part}_latency_ms"].items():
                figures |= {f"{part} {topic} {name}": ms for name, ms in percentiles.items()}
        return figures

    @contextmanager
    def _run(self, *flags: str, weigh: bool = False) -> Iterator[tuple[Recording, float]]:
        """Gives the recording, and the peak of memory in MB if it was weighed."""
        out = self._rig.parent / "recording"
        log = self._rig.parent / "log.txt"
        command = [*COMMAND, str(self._rig), "--out", str(out), "--record", "patches", *flags]
        environment = {**os.environ, "PYTHONPATH": str(self._source)}
        peak_mb = 0.0
        with (
            log.open("wb") as file,
            subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=file, stderr=file) as process,
        ):
            while weigh and process.poll() is None:
                peak_mb = max(_proportional_mb(process.pid), peak_mb)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(WEIGH_EVERY_S)
        if process.returncode:
            last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise RunError(f"'{self.name}' could not run the scene (status {process.returncode}): {last_line}")
        yield Recording(out), peak_mb
        shutil.rmtree(out)


def _rendered(folder: Path, assignments: list[str]) -> Settings:
    rig = folder / "rig.yaml"
    if not (rig.is_file() and (folder / "truth3d.csv").is_file()):
        raise InputError(f"--footage {folder}: holds no simulated scene; give a folder that 'wingstream simulate' made")
    return resolve_settings(Request([rig], assignments=[*assignments, "monitor.enabled=false"]))


def _write_rig(settings: Settings, folder: Path) -> Path:
    """Without the scene, or any default, as the other commit may not know those settings."""
    rig = {"format": settings.format, **settings.model_dump(mode="json", exclude={"scene"}, exclude_defaults=True)}
    path = folder / "compared.yaml"
    path.write_text(yaml.safe_dump(rig), encoding="utf-8")
    return path


def compare(commit: str, scene: Settings | Path, assignments: list[str], seconds: float, turns: int) -> dict[str, Any]:
    """`scene` is to be rendered, or is a folder in which one was. `assignments` apply to both commits."""
    other = unpack_commit(commit)
    with tempfile.TemporaryDirectory(prefix="wingstream-bench-", dir=".") as name:
        scratch = Path(name).absolute()
        if isinstance(scene, Settings):
            announce("rendering")
            scene = prepare(scene, scratch / "scene").parent
        settings = _rendered(scene, assignments)
        rig = _write_rig(settings, scratch)
        pair = Contender(commit, other, rig), Contender(THIS, OWN_SOURCE, rig)
        loops = loops_for(settings, seconds)
        announce("scoring each; the first time, a commit takes minutes to compile")
        once = [contender.accuracy(scene) for contender in pair]
        runs = _in_turns(pair, loops, turns)
        announce("baselines")
        baselines = _baselines(settings, scene)
    medians = [own | _medians(turns) for own, turns in zip(once, runs, strict=True)]
    for own in medians:
        frame_ms = (own["stage acquire"] + own["stage segment"]) / len(settings.cameras)
        own["copies"] = frame_ms / baselines["frame_ms"]["copy"]
    return {
        "machine": machine(),
        "scene": settings.scene.model_dump(),
        "fps": settings.fps,
        "cameras": len(settings.cameras),
        "commit": commit,
        "other": medians[0],
        "this": medians[1],
        "ratios": {
            name: medians[1][name] / value for name, value in medians[0].items() if value and name in medians[1]
        },
        "turns": dict(zip(("other", "this"), runs, strict=True)),
        **baselines,
    }


def _in_turns(pair: tuple[Contender, Contender], loops: int, turns: int) -> tuple[list[Figures], list[Figures]]:
    runs: tuple[list[Figures], list[Figures]] = [], []
    for turn in range(turns):
        announce(f"turn {turn + 1} of {turns}: as fast as each can, and then paced")
        order = (1, 0) if turn % 2 else (0, 1)  # Neither always runs in the other's wake.
        for side in order:
            runs[side].append(pair[side].speed(loops))
        for side in order:
            runs[side][-1] |= pair[side].latency(loops)
    return runs


def _medians(turns: list[Figures]) -> Figures:
    """Losses are summed, as a median would hide a bad turn."""
    names = dict.fromkeys(name for turn in turns for name in turn)
    medians = {name: statistics.median(turn[name] for turn in turns if name in turn) for name in names}
    return medians | {name: sum(turn[name] for turn in turns) for name in ("dropped", "shed")}


def _baselines(settings: Settings, scene: Path) -> dict[str, Any]:
    first = settings.cameras[0]
    footage = Path(first.file or "")
    peer = measure_peer(footage, scene, first.name, settings.fps or 1.0) if has_peer() else None
    return {
        "frame_ms": frame_costs_ms(footage),
        "peer": peer and peer | {"cpu_ms": len(settings.cameras) * peer["cpu_ms"]},
    }
