"""How a process learns that the one which started it has gone."""

import os
import sys
import time

POLL_S = 0.1


def wait_for_end_of_input() -> None:
    """Returns when the pipe that is standard input has been closed, as it is when its writer dies.

    On Windows a read that waits holds the pipe's lock. A library that looks at standard input while it is loaded,
    as scipy's do, would then hang, and so the pipe is only peeped at.
    """
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        try:
            while True:
                _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
                time.sleep(POLL_S)
        except OSError:
            return
    while os.read(0, 1):
        pass
