"""How a user, or a service manager, asks a run to end."""

import contextlib
import signal
from collections.abc import Callable, Iterator

NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # Each system has some of them.


@contextlib.contextmanager
def on_stop_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C calls `stop`; a second one does not wait."""

    def handle(number: int, frame: object) -> None:
        stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def is_under_nohup(name: str) -> bool:
        return name == "SIGHUP" and signal.getsignal(getattr(signal, name)) == signal.SIG_IGN

    wanted = [getattr(signal, name) for name in NAMES if hasattr(signal, name) and not is_under_nohup(name)]
    previous = {number: signal.signal(number, handle) for number in wanted}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
