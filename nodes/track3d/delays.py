"""Takes out the delay by which a camera's frames are dated later than they were taken."""

import dataclasses
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from nodes.shared.tracking.handover import ROWS, unknown_parts
from stream.messages import ViewSet


def rows_of(views: ViewSet, camera: int) -> slice:
    return slice(views.start[camera], views.start[camera + 1])


class DelayLine:
    """What a camera with a delay of d frames saw at instant n is in set n + d, so sets wait for the longest delay."""

    def __init__(self, cameras: int, kept_frames: int) -> None:
        self.frames = np.zeros(cameras)  # by camera; a delay may be negative
        self._kept_frames = kept_frames
        self._sets: dict[int, ViewSet] = {}
        self._waiting: deque[int] = deque()

    def add(self, views: ViewSet) -> Iterator[ViewSet]:
        self._sets[views.frame] = views
        self._waiting.append(views.frame)
        while next(iter(self._sets)) < views.frame - self._kept_frames:
            del self._sets[next(iter(self._sets))]
        yield from self._release(views.frame - round(self.frames.max()), views)

    def finish(self) -> Iterator[ViewSet]:
        if self._waiting:
            yield from self._release(self._waiting[-1], self._sets[self._waiting[-1]])

    def _release(self, last_frame: int, newest: ViewSet) -> Iterator[ViewSet]:
        while self._waiting and self._waiting[0] <= last_frame:
            if views := self._sets.get(self._waiting.popleft()):
                yield self._mixed(views, newest) if self.frames.any() else views

    def _mixed(self, views: ViewSet, newest: ViewSet) -> ViewSet:
        columns: dict[str, list[np.ndarray]] = {name: [] for name in (*ROWS, "parts", "velocity")}
        present = np.zeros(len(self.frames), bool)
        for camera, delay in enumerate(self.frames):
            own = self._sets.get(views.frame + round(delay))
            present[camera] = own is not None and own.present[camera]
            rows = rows_of(own, camera) if own else slice(0)
            own = own or views
            for name in ROWS:
                columns[name].append(getattr(own, name)[rows])
            count = len(columns["xy"][-1])
            columns["parts"].append(unknown_parts(count) if own.parts is None else own.parts[rows])
            columns["velocity"].append(np.zeros((count, 2)) if own.velocity is None else own.velocity[rows])
            columns["xy"][-1] = columns["xy"][-1] + (delay - round(delay)) * columns["velocity"][-1]
        changed: dict[str, Any] = {name: np.concatenate(parts) for name, parts in columns.items()}
        changed |= {"present": present, "start": np.cumsum([0, *map(len, columns["xy"])])}
        return dataclasses.replace(views, **changed, published_frame=newest.published_frame)
