"""A worker process, as the supervisor holds it."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import psutil

from stream.graph import Ports
from stream.runtime.protocol import State, WorkerSpec

# The graph is the parallelism: a thread pool in each process would only fight for the same cores.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1"
)
# Left alone, glibc hands each freed frame back to the kernel and faults the next one in, page by page.
# Huge pages spare the TLB, which every frame and every context switch would otherwise empty.
ALLOCATOR = {
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}
RESTART_TIMEOUT_S = 60.0  # for a restarted process, which may have to find its camera
SUSPENDED_SHARE = 1 / 3  # of the watchdog's time, for a process that the system has stopped and so is not merely slow
CREATE_NEW_PROCESS_GROUP = 0x200  # `subprocess` names it on Windows only


@contextlib.contextmanager
def _stop_signals_blocked() -> Iterator[dict[str, Any]]:
    """Ctrl-C reaches the whole process group, but only the supervisor may act on it. Gives options for `Popen`.

    A child inherits this thread's mask. `preexec_fn` would deadlock where there are other threads, as in a batch.
    """
    if os.name == "nt":
        yield {"creationflags": CREATE_NEW_PROCESS_GROUP}
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP))
    try:
        yield {}
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Child:
    def __init__(self, spec: WorkerSpec) -> None:
        self.name = spec.process
        self.restarts = spec.restarts
        self.identity = spec.identity
        self.state = State.STARTING
        self.ports: list[Ports] = []
        self.report: dict[str, Any] = {"cpu_s": 0.0, "nodes": {}}  # from its last heartbeat
        self.spawned_s = time.monotonic()
        self.heard_s = self.spawned_s  # its silence is counted from here
        self._spec = spec
        with _stop_signals_blocked() as options:
            # -P: a folder called "tools" or "stream" beside the user's data must not shadow ours.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "stream.runtime.worker"],
                stdin=subprocess.PIPE,
                env={**ALLOCATOR, **os.environ, **ONE_THREAD},
                **options,
            )

    def send_spec(self) -> None:
        assert self.process.stdin
        data = self._spec.to_bytes()
        with contextlib.suppress(BrokenPipeError):  # Its death is noticed like any other.
            self.process.stdin.write(b"%d\n%s" % (len(data), data))
            self.process.stdin.flush()

    def enter(self, state: State) -> None:
        """The time that it is allowed in this state starts here."""
        self.state = state
        self.heard_s = time.monotonic()

    @property
    def is_rejoining(self) -> bool:
        return self.restarts > 0 and self.state in (State.STARTING, State.MADE, State.CONNECTING, State.CONNECTED)

    def has_exited(self) -> bool:
        return self.process.poll() is not None

    def status(self) -> dict[str, Any]:
        return {
            "pid": self.process.pid,
            "state": self.state.value,
            "cpu_s": self.report["cpu_s"],
            "restarts": self.restarts,
        }

    def highest(self, figure: str) -> Any:
        """The highest value that its nodes report for a figure; a node without it counts as 0."""
        return max((figures.get(figure, 0) for figures in self.report["nodes"].values()), default=0)

    def takes(self, topic: str) -> bool:
        return any(topic in port.inputs for port in self.ports)

    def nodes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each node's figures, and those of the other hosts' nodes that a link reports."""
        for name, figures in self.report["nodes"].items():
            yield name, {key: value for key, value in figures.items() if key != "remote"}
            yield from figures.get("remote", {}).items()

    def is_hung(self, watchdog_s: float) -> bool:
        silent_s = time.monotonic() - self.heard_s
        if self.state is State.RUNNING:
            return silent_s > watchdog_s or (silent_s > SUSPENDED_SHARE * watchdog_s and self._is_suspended())
        is_restarting = self.restarts > 0 and self.state in (State.STARTING, State.CONNECTING)
        return is_restarting and silent_s > RESTART_TIMEOUT_S

    def _is_suspended(self) -> bool:
        try:
            return psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED
        except psutil.Error:
            return False

    def open_files(self) -> int:
        try:
            process = psutil.Process(self.process.pid)
            return getattr(process, "num_handles" if os.name == "nt" else "num_fds")()
        except psutil.Error:
            return 0

    def memory_mb(self) -> float:
        try:
            return psutil.Process(self.process.pid).memory_info().rss / 1e6
        except psutil.Error:
            return 0.0

    def cause_of_death(self) -> str:
        code = self.process.returncode
        return f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"

    def reap(self, deadline_s: float) -> None:
        try:
            self.process.wait(max(0.0, deadline_s - time.monotonic()))
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()
