"""The stage that fits the skeleton to each track's landmarks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nodes.fit.animal import Fit, Fitter
from nodes.fit.prior import Prior, prior_of
from nodes.shared.body.model import quaternion_of
from nodes.shared.body.skeleton import ANGLES, Body
from nodes.shared.numerics.kernel import warming
from nodes.shared.run.description import Run
from stream.messages import Event, Fits, Message, Sightings
from stream.node import Context, Device, Services

CPU_SHARE = 0.25  # of a core, which a live run's fits may take
SAVED_S = 0.1  # of that allowance, which can be saved up
FORGET_S = 1.0  # after which a track's last fit is no start for its next
FIRST_REPORT_S = 2.0  # before which fits that were left out are not reported
REPORT_EVERY_S = 30.0


class _LastFit(NamedTuple):
    frame: int
    fit: Fit | None


_NEVER_FITTED = _LastFit(-1, None)


class FitTracks(Device):
    """Live, its clock tells it how many fits there is time for; the tracks that have waited longest go first."""

    inputs = ("sightings",)
    outputs = ("fits",)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        run = Run.of(context.run)
        assert run.landmarks
        self._fps = run.fps
        self._body = Body(run.species)
        names = run.landmarks.names
        self._used = [index for index, name in enumerate(names) if name in self._body.names]
        landmarks = [names[index] for index in self._used]
        prior = prior_of(run.prior, self._body, landmarks) if run.prior else Prior.broad(self._body)
        self._fitter = Fitter(self._body, prior, run.calibration, landmarks)
        self._last: dict[int, _LastFit] = {}  # by track
        self._allowance_s = SAVED_S
        self._time_s = 0.0
        self._next_report_s = FIRST_REPORT_S
        self._done = 0
        self._left_out = 0
        self._reported = 0  # of those left out
        with warming("fit"):
            seen = np.random.default_rng(0).uniform(1, 9, (len(run.names), len(landmarks), 3))
            if evidence := self._fitter.evidence(seen):
                self._fitter.follow(evidence, None)

    def process(self, sighted: Sightings) -> Iterator[Message]:
        self._allowance_s = min(self._allowance_s + CPU_SHARE * (sighted.time_s - self._time_s), SAVED_S)
        self._time_s = sighted.time_s
        self._last = {
            track: last for track, last in self._last.items() if sighted.frame - last.frame < FORGET_S * self._fps
        }
        if fits := self._fit_in_time(sighted):
            yield self._message(sighted, dict(sorted(fits.items())))
        if sighted.time_s >= self._next_report_s and self._left_out > self._reported:
            self._next_report_s = sighted.time_s + REPORT_EVERY_S
            yield from self.finish()

    def finish(self) -> Iterator[Message]:
        if self._left_out > self._reported:
            self._reported = self._left_out
            every = (self._done + self._left_out) / max(self._done, 1)
            text = f"To keep up, animals are fitted about every {every:.1f} frames"
            yield Event(kind="unfitted", text=text, data={"left_out": self._left_out})

    def status(self) -> dict[str, Any]:
        return {"fits": self._done, "left_out": self._left_out}

    def _fit_in_time(self, sighted: Sightings) -> dict[int, Fit]:
        """By track, the fits that there is time and evidence for."""
        tracks = sighted.track.tolist()
        lasts = [self._last.get(track, _NEVER_FITTED) for track in tracks]
        fits = {}
        for row in sorted(range(len(tracks)), key=lambda row: lasts[row].frame):
            if self.context.live and self._allowance_s < 0:
                self._left_out += 1
                continue
            began_ns = self.services.now_ns()
            if evidence := self._fitter.evidence(sighted.seen[row][:, self._used], sighted.outline[row]):
                fit = self._fitter.follow(evidence, lasts[row].fit, sighted.frame - lasts[row].frame)
                fits[tracks[row]] = fit
                self._last[tracks[row]] = _LastFit(sighted.frame, fit)
            self._done += 1
            self._allowance_s -= (self.services.now_ns() - began_ns) / 1e9
        return fits

    def _message(self, when: Message, fits: dict[int, Fit]) -> Fits:
        body = self._body
        return Fits(
            frame=when.frame,
            time_s=when.time_s,
            track=np.array(list(fits)),
            quaternion=np.array([quaternion_of(fit.rotation) for fit in fits.values()], np.float32),
            points=np.array([body.points(fit.state, fit.rotation) for fit in fits.values()], np.float32),
            angles_deg=np.degrees([fit.state[ANGLES : body.tree.scale] for fit in fits.values()]).astype(np.float32),
            lengths_m=np.array([body.lengths_m(fit.state) for fit in fits.values()], np.float32),
            point_names=body.names,
            angle_names=body.angle_names,
            bone_names=body.bone_names,
        )
