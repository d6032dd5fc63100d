"""Tells a live synchronizer when a camera has been waited for long enough."""

from collections import deque
from collections.abc import Iterator

from nodes.shared.run.description import Run
from stream.messages import Event, Message, Timeout, View
from stream.node import Context, Device, Services

MIN_TIMEOUT_FRAMES = 3  # so that a slow camera is not given up between two of its frames
SILENT_NS = 1_000_000_000  # before a camera is called silent, as hosts that are told to stop do so at different moments
POLL_S = 0.02  # by which a time-out may come late


class CameraTimeouts(Device):
    """The clock beside a live synchronizer. It says when a camera has been waited for long enough."""

    outputs = ("timeouts",)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        run = Run.of(context.run)
        self.inputs = (context.settings.get("input", "views"),)
        self._fps = run.fps
        self._timeout_ns = round(1e9 * max(run.settings.acquire.timeout_s, MIN_TIMEOUT_FRAMES / run.fps))
        self._reached = dict.fromkeys(run.names, -1)  # the last frame that was delivered, or given up on
        self._heard_ns = dict.fromkeys(run.names, 0)
        self._silent: set[str] = set()
        self._arrivals: deque[tuple[int, int]] = deque()  # each recent frame, and when it first came in ns
        self._newest = -1

    def process(self, view: View) -> Iterator[Message]:
        now_ns = self.services.now_ns()
        self._heard_ns[view.camera] = now_ns
        self._reached[view.camera] = max(self._reached[view.camera], view.frame)
        if view.frame > self._newest:
            self._newest = view.frame
            self._arrivals.append((view.frame, now_ns))
        if view.camera in self._silent:
            self._silent.remove(view.camera)
            yield Event(camera=view.camera, kind="silent", text=f"{view.camera} is delivering again")

    def wait_s(self) -> float:
        return POLL_S

    def poll(self) -> Iterator[Message]:
        now_ns = self.services.now_ns()
        overdue = self._pop_overdue(now_ns)
        for camera, reached in self._reached.items():
            if reached < overdue:
                self._reached[camera] = overdue
                yield Timeout(camera=camera, frame=reached + 1, time_s=(reached + 1) / self._fps, last_frame=overdue)
                if camera not in self._silent and now_ns - self._heard_ns[camera] > max(self._timeout_ns, SILENT_NS):
                    self._silent.add(camera)
                    yield Event(
                        camera=camera,
                        kind="silent",
                        fault=True,
                        remedy="Check its cable, power and trigger.",
                        text=f"{camera} has stopped delivering; 3D goes on with the other cameras",
                    )

    def _pop_overdue(self, now_ns: int) -> int:
        """The newest frame whose time has run out since the last call, or -1."""
        overdue = -1
        while self._arrivals:
            frame, arrived_ns = self._arrivals[0]
            if now_ns - arrived_ns <= self._timeout_ns:
                break
            self._arrivals.popleft()
            overdue = frame
        return overdue
