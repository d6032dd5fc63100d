"""The stage that calibrates a live rig from its animals."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from nodes.shared.geometry.points import undistorted
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from nodes.shared.selfcalibration.paths import Tracks
from nodes.shared.selfcalibration.rig import Known, Rig, find_rig
from stream.errors import InputError
from stream.messages import Calibrated, Event, Message, Tracks2D
from stream.node import Context, Device, Services

FIRST_TRACKS = 100  # in each camera, before the first try
FIRST_S = 8.0  # of frames that hold animals, likewise
GROWTH = 1.5  # of both, before the next try
MOST_ROWS = 150_000  # that are kept of a camera; with as many, it is tried again each time that half are new
MOST_DELAY_S = 2.0  # Live cameras share the computer's clock, but a network camera's frames take a while to come.
RESEND_S = 2.0  # The tracker may be restarting.


class _Rows:
    """One camera's latest tracks."""

    def __init__(self) -> None:
        self._frames: deque[Tracks] = deque()
        self._kept = 0
        self._last_track = -1
        self.tracks = self.frames = self.rows = 0  # so far

    def add(self, tracks: Tracks2D) -> None:
        seen = np.isfinite(tracks.area)
        if not seen.any():
            return
        self._frames.append(
            Tracks(np.full(seen.sum(), tracks.time_s + tracks.offset_s), tracks.track[seen], tracks.xy[seen])
        )
        self._kept += seen.sum()
        while self._kept > MOST_ROWS:
            self._kept -= len(self._frames.popleft().track)
        self.tracks += int((tracks.track > self._last_track).sum())
        self._last_track = max(self._last_track, int(tracks.track.max()))
        self.frames += 1
        self.rows += int(seen.sum())

    def joined(self) -> Tracks:
        return Tracks(*map(np.concatenate, zip(*self._frames, strict=True)))


class SelfCalibrate(Device):
    """The work takes seconds, and so has a thread."""

    inputs = ("tracks2d",)
    outputs = ("calibrations",)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._run = Run.of(context.run)
        self._rows = {name: _Rows() for name in self._run.names}
        self._thread = ThreadPoolExecutor(1)
        self._trying: Future[Rig] | None = None
        self._due = 1.0  # the `_gathered` at which to try next
        self._tried_rows = 0
        self._refusal = ""
        self._found: dict[str, Any] | None = context.previous.get("found")
        self._resend_ns = 0
        with warming("calibrate"):
            undistorted(self._run.calibration[:1], np.zeros((1, 1, 2)))

    def process(self, tracks: Tracks2D) -> None:
        if not self._found:
            self._rows[tracks.camera].add(tracks)

    def poll(self) -> Iterator[Message]:
        if self._found:
            if self.services.now_ns() >= self._resend_ns:
                self._resend_ns = self.services.now_ns() + round(1e9 * RESEND_S)
                yield Calibrated(**self._found)
        elif self._trying and self._trying.done():
            yield from self._conclude(self._trying)
        elif not self._trying and (self._gathered >= self._due or self._new_rows > MOST_ROWS / 2):
            self._try()

    def finish(self) -> Iterator[Message]:
        if not self._found:
            text = f"The run ended without a calibration: {self._refusal or 'too few animals were seen'}"
            remedy = "Try 'wingstream calibrate --animals' on this recording."
            yield Event(kind="calibration", text=text, fault=True, remedy=remedy)

    def status(self) -> dict[str, Any]:
        if self._found:
            return {"found": self._found}
        if self._trying:
            return {"progress": "Working out the rig."}
        share = min(self._gathered / self._due, 1)
        return {"progress": f"{share:.0%} of the animals for the {'next' if self._refusal else 'first'} try are seen."}

    @property
    def _gathered(self) -> float:
        """1 when every camera has seen enough for a first try. A few animals that stay long will also do."""
        shares = []
        for name, own in self._rows.items():
            seconds = own.frames / self._run.fps_of(name) / FIRST_S
            shares.append(min(max(own.tracks / FIRST_TRACKS, seconds / 8), seconds))
        return min(shares)

    @property
    def _new_rows(self) -> int:
        return min(own.rows for own in self._rows.values()) - self._tried_rows

    def _try(self) -> None:
        spec = self._run.settings.calibration
        assert spec and spec.baseline_m
        self._due = GROWTH * max(self._gathered, 1)
        self._tried_rows += self._new_rows
        known = Known(spec.baseline_m, spec.tilt_deg, one_lens=not spec.lens, most_delay_s=MOST_DELAY_S)
        tracks = {name: own.joined() for name, own in self._rows.items()}
        self._trying = self._thread.submit(find_rig, tracks, self._run.calibration, known)

    def _conclude(self, tried: Future[Rig]) -> Iterator[Message]:
        self._trying = None
        try:
            rig = tried.result()
        except InputError as error:
            if str(error) != self._refusal:
                yield Event(kind="calibrating", text=f"No calibration yet: {error}")
            self._refusal = str(error)
            return
        self._found = {
            "cameras": [camera.as_dict() for camera in rig.cameras],
            "delays_s": [-clock.start_s for clock in rig.clocks],
            "text": f"distances are known to {100 * rig.distance_error:.2g}%, if the tape and the lenses are right",
        }
