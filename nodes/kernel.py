"""How the inner loops are compiled."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba

from stream.control import private_folder

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one element of a structured array, as a kernel sees it
# No fast-math: a kernel is optimized anew inside each caller, and which copy runs depends on what was loaded first.
# Only exact arithmetic gives the same bits from every copy. Sums that must be vectors are written with nodes.lanes.
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compiles on first use, and keeps the result on disk.

    A kernel may hold no comprehension, after which numba drops stores to arrays inside records as dead code,
    and no `:=`, which it can fail to type. A test checks both.
    """
    return cast(Function, numba.njit(**_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """A kernel that allocates nothing, and so can do without counting references to each slice that it takes."""
    options: dict[str, Any] = {**_OPTIONS, "_nrt": False}
    return cast(Function, numba.njit(**options)(function))


@contextlib.contextmanager
def warming(stage: str) -> Iterator[None]:
    """Wraps a stage's trial run, so that one process compiles its kernels and the others load them."""
    with (private_folder() / f"{stage}.lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
