"""Compiles the kernels that a graph needs before it starts, on several cores, with a progress bar.

Each compiling process goes down one list, and makes every node that no other has taken. Making a node compiles its
kernels into the cache. This only saves time: what is left out or fails here is compiled, or reported, by the graph.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from nodes.shared.numerics.cache import marks_folder
from nodes.shared.run.description import Run
from stream.graph import Graph, NodeSpec
from stream.node import Context, Services
from stream.runtime.child import ALLOCATOR, ONE_THREAD
from stream.runtime.loading import make_node
from stream.runtime.parent import wait_for_end_of_input
from tools.run.assemble import STAGES

# Roughly the seconds that each stage takes to compile. The longest go first, so that the cores finish together.
COMPILE_S = {
    "segment": 20,
    "track 3D": 18,
    "pose": 17,
    "track 2D": 14,
    "simulator": 10,
    "wingbeat 2D": 3,
    "key shapes": 3,
    "wingbeat 3D": 2,
    "count lines": 1,
    "preview": 1,
}
MOST_PROCESSES = 4  # Each takes some hundreds of MB, and more would only wait for the longest stage.
POLL_S = 0.1
NOTICE = "Compiling for this computer, once"


class _Job(NamedTuple):
    node: NodeSpec
    cost_s: int
    mark: Path  # exists once it is done


def precompile(graph: Graph) -> None:
    """Returns at once, and in silence, if this has been done before."""
    jobs = [job for job in _jobs(graph) if not job.mark.exists()]
    if not jobs:
        return
    console = Console(stderr=True)
    if not console.is_terminal:
        console.print(NOTICE)
    columns = TextColumn(NOTICE), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("", total=sum(job.cost_s for job in jobs))
    with bar, _compilers(jobs, graph.run) as processes:
        while any(process.poll() is None for process in processes):
            bar.update(task, completed=sum(job.cost_s for job in jobs if job.mark.exists()))
            time.sleep(POLL_S)


def _jobs(graph: Graph) -> Iterator[_Job]:
    """One node of each stage that the graph has."""
    nodes = {node.path: node for node in graph.nodes if not node.settings.get("no_outlines")}
    for stage, cost_s in COMPILE_S.items():
        node = nodes.get(STAGES[stage].path)
        if node and (stage != "pose" or Run.of(graph.run).settings.pose.enabled):
            yield _Job(node, cost_s, marks_folder() / stage)


@contextlib.contextmanager
def _compilers(jobs: list[_Job], run: dict[str, Any]) -> Iterator[list[subprocess.Popen[bytes]]]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    command = [sys.executable, "-P", "-m", __name__]
    environment = {**ALLOCATOR, **os.environ, **ONE_THREAD}
    processes = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment)
        for _ in range(min(cores, len(jobs), MOST_PROCESSES))
    ]
    try:
        for process in processes:
            assert process.stdin
            with contextlib.suppress(OSError):
                pickle.dump(([(job.node, job.mark) for job in jobs], run), process.stdin)
                process.stdin.flush()
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def _leave_with_parent() -> None:
    wait_for_end_of_input()
    os._exit(1)


def _compile_unclaimed() -> None:
    gc.disable()  # The compiler makes millions of objects; they are looked through only between stages.
    jobs, run = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    for node, mark in jobs:
        with contextlib.suppress(filelock.Timeout), filelock.FileLock(f"{mark}.lock", timeout=0):
            if not mark.exists():
                gc.collect()
                make_node(node, Context(node.name, node.camera, node.settings, run), Services())
                mark.touch()
    os._exit(0)  # Freeing the compiler's objects would take seconds.


if __name__ == "__main__":
    _compile_unclaimed()
