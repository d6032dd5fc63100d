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
from stream.transport.codec import pack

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
START_PATIENCE_S = 60.0  # for a restarted process, which may have to find its camera


@contextlib.contextmanager
def _deaf_to_stop_signals() -> Iterator[dict[str, Any]]:
    """Ctrl-C reaches the whole process group, but only the supervisor may act on it. Gives options for `Popen`.

    A child inherits this thread's mask. `preexec_fn` would deadlock where there are other threads, as in a batch.
    """
    if os.name == "nt":
        yield {"creationflags": 0x200}  # a new group
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP))
    try:
        yield {}
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Child:
    def __init__(self, name: str, orders: dict[str, Any], restarts: int = 0) -> None:
        self.name, self.restarts = name, restarts
        self.identity = f"{name}#{restarts}"
        self.state = "starting"  # then made, connected, running, drained, done; or down, and perhaps gone for good
        self.ports: list[Ports] = []
        self.report: dict[str, Any] = {"cpu_s": 0.0, "nodes": {}}
        self.born = self.heard = time.monotonic()
        with _deaf_to_stop_signals() as apart:
            # -P: a folder called "tools" or "stream" beside the user's data must not shadow ours.
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "stream.runtime.worker"],
                stdin=subprocess.PIPE,
                env={**ALLOCATOR, **os.environ, **ONE_THREAD},
                **apart,
            )
        self._orders = pack({**orders, "process": name, "identity": self.identity, "restarts": restarts})

    def send_orders(self) -> None:
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):  # Its death is noticed like any other.
            self.process.stdin.write(b"%d\n%s" % (len(self._orders), self._orders))
            self.process.stdin.flush()

    def takes(self, topic: str) -> bool:
        return any(topic in port.inputs for port in self.ports)

    def nodes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Each node's figures, and those of the other hosts' nodes that a link reports."""
        for name, figures in self.report["nodes"].items():
            yield name, {key: value for key, value in figures.items() if key != "remote"}
            yield from figures.get("remote", {}).items()

    def is_hung(self, watchdog_s: float) -> bool:
        """A process that the system has stopped need not be waited for as long as one that may only be slow."""
        silent_s = time.monotonic() - self.heard
        if self.state != "running":
            return self.restarts > 0 and self.state in ("starting", "connecting") and silent_s > START_PATIENCE_S
        with contextlib.suppress(psutil.Error):
            if silent_s > watchdog_s / 3 and psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED:
                return True
        return silent_s > watchdog_s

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

    def reap(self, deadline: float) -> None:
        try:
            self.process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.close()
