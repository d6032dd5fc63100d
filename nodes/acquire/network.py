"""The source for a network or USB camera."""

import contextlib
import queue
import threading
from collections.abc import Iterator
from typing import NamedTuple

from nodes.acquire.live import LiveSource
from nodes.acquire.streams import open_stream, undamaged_frames
from nodes.acquire.timing import Arrival
from stream.errors import InputError
from stream.messages import Array, Event, Message
from stream.node import Context, Services

FETCH_S = 0.01  # for which `poll` waits for a frame
RECONNECT_S = 0.25
QUEUE_BYTES = 256 << 20  # of decoded frames. A network delivers in bursts, so this is not acquire.buffer_s.
CLOSE_S = 1.0  # for the reader to let go of its camera


class Received(NamedTuple):
    connection: int
    pixels: Array
    arrival: Arrival


class StreamSource(LiveSource):
    """A thread reads and decodes, and connects again for as long as it takes. What it misses shows as a step in time.

    The address is in the node's own settings, as the run's description holds no password.
    """

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        frame_bytes = self.described.width * self.described.height * self.described.bits // 8
        self._received: queue.Queue[Received] = queue.Queue(max(QUEUE_BYTES // frame_bytes, 1))
        self._failures: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._connection = 0  # of the last frame
        self._told: set[str] = set()  # failures, since that frame

    def start(self, start_ns: int) -> None:
        super().start(start_ns)
        self._reader.start()

    def poll(self) -> Iterator[Message]:
        try:
            connection, pixels, arrival = self._received.get(timeout=FETCH_S)
        except queue.Empty:
            yield from self._tell_failure()
            return
        continues, self._connection = connection == self._connection, connection
        self._told.clear()
        arrival = arrival._replace(
            host_ns=arrival.host_ns + self.services.utc_offset_ns,
            camera_ns=arrival.camera_ns if self.described.keeps_time else None,
        )
        yield from self.take(pixels, arrival, continues)

    def abort(self) -> None:
        self._closing.set()
        if self._reader.is_alive():
            self._reader.join(CLOSE_S)

    def _tell_failure(self) -> Iterator[Message]:
        while not self._failures.empty():
            if (text := self._failures.get()) not in self._told:
                self._told.add(text)
                remedy = "It is tried again until it answers."
                yield Event(**self.when(self.frame + 1), kind="disconnected", text=text, fault=True, remedy=remedy)

    def _read(self) -> None:
        connection = 0
        while not self._closing.is_set():
            connection += 1
            try:
                self._read_until_it_ends(connection)
                self._failures.put(f"Camera '{self.camera}' has stopped sending")
            except InputError as error:
                self._failures.put(str(error))
            except Exception as error:  # The run must not go on in silence with no reader.
                self._failures.put(f"Camera '{self.camera}' cannot be read ({type(error).__name__})")
            self._closing.wait(RECONNECT_S)

    def _read_until_it_ends(self, connection: int) -> None:
        with open_stream(self.context.settings["url"], self.spec.options) as container:
            for pixels, arrival in undamaged_frames(container):
                if self._closing.is_set():
                    return
                with contextlib.suppress(queue.Full):
                    self._received.put_nowait(Received(connection, pixels, arrival))
