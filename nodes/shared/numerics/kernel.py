"""How the inner loops are compiled."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import filelock
import numba

from nodes.shared.numerics.cache import Locator, cache_root
from nodes.shared.numerics.compiler import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
Record = Any  # one element of a structured array, as a kernel sees it
LOCK_POLL_S = 0.01  # A stage that only loads its kernels holds the lock for about a tenth of a second.


def _compiled(function: Function, **options: Any) -> Function:
    """There is no fast-math. A kernel is optimized anew inside each caller, and only exact arithmetic gives the same
    bits from every copy. Sums that must be vectors use `lanes`.
    """
    config: Any = numba.config
    others = config.CACHE_LOCATOR_CLASSES  # A user's own kernels stay where numba would put them.
    config.CACHE_LOCATOR_CLASSES = f"{Locator.__module__}.{Locator.__name__}"
    try:
        compiled = Kernel(function, {}, {"error_model": "numpy", **options})
        compiled.enable_caching()
        return cast(Function, compiled)
    finally:
        config.CACHE_LOCATOR_CLASSES = others


def kernel(function: Function) -> Function:
    """Compiles on first use, and keeps the result on disk.

    A kernel may hold no comprehension, after which numba drops stores to arrays inside records as dead code,
    and no `:=`, which it can fail to type. A test checks both.
    """
    return _compiled(function)


def leaf(function: Function) -> Function:
    """A kernel that allocates nothing, and so can do without counting references to each slice that it takes."""
    return _compiled(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A leaf that becomes part of each caller: its loops then have known lengths, and no array is passed."""
    return _compiled(function, _nrt=False, forceinline=True)


@contextlib.contextmanager
def warming(stage: str) -> Iterator[None]:
    """Wraps a stage's trial run, so that one process compiles its kernels and the others load them."""
    with filelock.FileLock(cache_root() / f"{stage}.lock").acquire(poll_interval=LOCK_POLL_S):
        yield
