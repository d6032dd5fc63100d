"""Keeps the computer from going to sleep."""

import contextlib
import ctypes
import subprocess
import sys
from collections.abc import Iterator

ES_CONTINUOUS, ES_SYSTEM_REQUIRED = 0x80000000, 0x1  # Windows' flags
# Each holds off sleep for as long as `cat` runs, which ends with its input, and so with this process however it dies.
COMMANDS = {
    "linux": ["systemd-inhibit", "--what=sleep:idle:handle-lid-switch", "--who=Wingstream", "--why=Recording", "cat"],
    "darwin": ["caffeinate", "-i", "-s", "cat"],
}


@contextlib.contextmanager
def staying_awake() -> Iterator[None]:
    """The system may refuse. A sleep that happens all the same is recorded."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "win32":
            set_state = ctypes.windll.kernel32.SetThreadExecutionState
            set_state(ctypes.c_uint(ES_CONTINUOUS | ES_SYSTEM_REQUIRED))
            stack.callback(set_state, ctypes.c_uint(ES_CONTINUOUS))
        elif command := COMMANDS.get(sys.platform):
            quiet = subprocess.DEVNULL
            with contextlib.suppress(OSError):
                stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet))
        yield
