"""The stage that fits the skeleton to each track's landmarks."""

from collections.abc import Iterator
from typing import Any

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
FORGET_S, TELL_EVERY_S = 1.0, 30.0


class FitTracks(Device):
    """Live, its clock tells it how many fits there is time for; the tracks that have waited longest go first."""

    inputs = ("sightings",)
    outputs = ("fits",)

    def __init__(self, context: Context, services: Services) -> None:
        super().__init__(context, services)
        self._run = run = Run.of(context.run)
        self._body, names = Body(run.species), context.run["landmarks"]["names"]
        self._used = [k for k, name in enumerate(names) if name in self._body.names]
        landmarks, given = [names[k] for k in self._used], context.run.get("prior")
        prior = prior_of(given, self._body, landmarks) if given else Prior.broad(self._body)
        self._fitter = Fitter(self._body, prior, run.calibration, landmarks)
        self._last: dict[int, tuple[int, Fit]] = {}
        self._allowance_s, self._time_s, self._next_telling_s = SAVED_S, 0.0, 2.0
        self._done = self._due = self._told = 0
        with warming("fit"):
            seen = np.random.default_rng(0).uniform(1, 9, (len(run.names), len(landmarks), 3))
            if evidence := self._fitter.evidence(seen):
                self._fitter.follow(evidence, None)

    def process(self, sighted: Sightings) -> Iterator[Message]:
        frame, fits = sighted.frame, {}
        self._allowance_s = min(self._allowance_s + CPU_SHARE * (sighted.time_s - self._time_s), SAVED_S)
        self._time_s, tracks = sighted.time_s, sighted.track.tolist()
        self._last = {track: own for track, own in self._last.items() if frame - own[0] < FORGET_S * self._run.fps}
        for row in sorted(range(len(tracks)), key=lambda row: self._last.get(tracks[row], (-1,))[0]):
            self._due, began_ns = self._due + 1, self.services.now_ns()
            if self.context.live and self._allowance_s < 0:
                continue
            if evidence := self._fitter.evidence(sighted.seen[row][:, self._used], sighted.outline[row]):
                before, last = self._last.get(tracks[row], (0, None))
                fits[tracks[row]] = self._fitter.follow(evidence, last, frame - before)
                self._last[tracks[row]] = frame, fits[tracks[row]]
            self._done, self._allowance_s = (
                self._done + 1,
                self._allowance_s - (self.services.now_ns() - began_ns) / 1e9,
            )
        if fits:
            yield self._message(sighted, dict(sorted(fits.items())))
        if sighted.time_s >= self._next_telling_s and self._due - self._done > self._told:
            self._next_telling_s = sighted.time_s + TELL_EVERY_S
            yield from self.finish()

    def finish(self) -> Iterator[Message]:
        if self._due - self._done > self._told:
            self._told = self._due - self._done
            text = f"To keep up, animals are fitted about every {self._due / max(self._done, 1):.1f} frames"
            yield Event(kind="unfitted", text=text, data={"left_out": self._told})

    def status(self) -> dict[str, Any]:
        return {"fits": self._done, "left_out": self._due - self._done}

    def _message(self, when: Message, fits: dict[int, Fit]) -> Fits:
        body, own = self._body, fits.values()
        return Fits(
            frame=when.frame,
            time_s=when.time_s,
            track=np.array(list(fits)),
            quaternion=np.array([quaternion_of(fit.rotation) for fit in own], np.float32),
            points=np.array([body.points(fit.state, fit.rotation) for fit in own], np.float32),
            angles_deg=np.degrees([fit.state[ANGLES : body.tree.scale] for fit in own]).astype(np.float32),
            lengths_m=np.array([body.lengths_m(fit.state) for fit in own], np.float32),
            point_names=body.names,
            angle_names=body.angle_names,
            bone_names=body.bone_names,
        )
