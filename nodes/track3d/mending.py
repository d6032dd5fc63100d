"""Watches for a camera that was knocked, or whose clock has slipped, and works out the correction."""

from collections import deque
from typing import NamedTuple

import numpy as np

from nodes.shared.geometry.camera import Camera
from nodes.shared.run.description import Run
from nodes.track3d.delays import rows_of
from nodes.track3d.faults import Fit, Search, jumps
from nodes.track3d.fine_delay import FineDelay
from stream.messages import Array, ViewSet

LOOK_S = 0.25  # between looks at how much of each view the 3D tracks explain
LOOK_SAMPLES = 6  # frames that are counted for each
MIN_BODIES = 12  # in those, for a look to count; with fewer, it is drawn out
EXPLAINED = 0.5  # the least share of a camera's bodies that its tracks usually explain, for a fall to mean something
FALL = 0.65  # of that share
USUAL_RATE = 0.1  # the weight of one look in what is usual
NOISE_RISE = 1.7  # times the usual disagreement between views
RECENT_S = 2.5  # of views that are kept
MOST_DELAY_S = 0.5  # that is sought
MOST_DELAY_FRAMES = 32
ROUTINE_S = (1.5, 5.0, 20.0)  # of animals in view, after which cameras without a trigger are checked for a delay
CLOSE_PX = 0.4  # Views that all agree this closely are not checked, as a search in a crowd takes up to a second.
ROUTINE_DELAY_FRAMES = 4  # A longer one leaves the bodies unexplained.
RETRY_S = (0.2, 20.0)  # after a search that found nothing: at first, and at most
SIGMA_NOISES, LEAST_SIGMA_PX = 2.5, 0.7  # how closely a body must agree with the other views
GAIN = 1.35  # times as many bodies must agree after a correction as with any other explanation,
GAIN_SIGMAS = 3.0  # and more by this many times the root of their number,
MIN_AGREEING = 0.3  # and this share of all.
LEAST_DELAY_FRAMES, LEAST_SHIFT_PX = 0.25, 1.5  # Less is not worth a correction.


class Fault(NamedTuple):
    fit: Fit
    frame: int  # at which it began, or was first seen


class Mender:
    def __init__(self, run: Run) -> None:
        self._fps = run.fps
        self._may_slip = run.settings.sync.mode not in ("hardware", "software")
        self._most_delay = min(round(MOST_DELAY_S * run.fps), MOST_DELAY_FRAMES)
        self._sample_every = max(round(LOOK_S * run.fps / LOOK_SAMPLES), 1)
        self._recent: deque[ViewSet] = deque(maxlen=round(RECENT_S * run.fps))
        self._bodies = np.zeros(len(run.names))  # counted since the last look, by camera
        self._explained = np.zeros(len(run.names))
        self._usual_share = np.zeros(len(run.names))
        self._usual_noise_px = np.inf
        self._look_began = 0  # frame
        self._trouble_began: int | None = None
        self._retry_s = RETRY_S[0]
        self._next_search = 0  # frame
        self._busy_s = 0.0  # for which animals have been in view
        self._routine_s = deque(ROUTINE_S if self._may_slip else ())
        self._fine = [FineDelay(camera) for camera in range(1, len(run.names)) if self._may_slip]
        self._fine_began: int | None = None

    def add(self, views: ViewSet, owners: Array, noise_px: float, cameras: list[Camera]) -> Fault | None:
        self._recent.append(views)
        if views.frame % self._sample_every:
            return None
        self._fine_began = views.frame if self._fine_began is None else self._fine_began
        for fine in self._fine:
            if frames := fine.add(views, owners, cameras):
                return self._delayed(fine.camera, frames)
        for camera in range(len(cameras)):
            rows = rows_of(views, camera)
            self._bodies[camera] += np.count_nonzero(views.track[rows] >= 0)
            self._explained[camera] += np.count_nonzero(owners[rows] >= 0)
        if views.frame - self._look_began < LOOK_S * self._fps or np.sort(self._bodies)[-2] < MIN_BODIES:
            return None
        is_troubled = self._look(noise_px)
        began, self._look_began = self._look_began, views.frame
        if not is_troubled:
            self._trouble_began, self._retry_s = None, RETRY_S[0]
        elif self._trouble_began is None:
            self._trouble_began = began
        if is_troubled and views.frame >= self._next_search:
            self._next_search = views.frame + round(self._retry_s * self._fps)
            self._retry_s = min(2 * self._retry_s, RETRY_S[1])
            return self._search(cameras, noise_px, is_troubled=True)
        if self._routine_s and self._busy_s >= self._routine_s[0]:
            self._routine_s.popleft()
            if noise_px > CLOSE_PX or self._usual_share.min() < EXPLAINED:
                return self._search(cameras, noise_px, is_troubled=False)
        return None

    def last_look(self, noise_px: float, cameras: list[Camera]) -> Fault | None:
        """For a clip that was too short for any check."""
        for fine in self._fine:
            if frames := fine.delay_frames():
                return self._delayed(fine.camera, frames)
        is_unchecked = len(self._routine_s) == len(ROUTINE_S)
        return self._search(cameras, noise_px, is_troubled=False) if is_unchecked and self._recent else None

    def start_again(self) -> None:
        """After a correction, what was seen before it is of no more use."""
        self._recent.clear()
        self._fine, self._fine_began = [FineDelay(fine.camera) for fine in self._fine], None
        self._trouble_began, self._retry_s = None, RETRY_S[0]
        self._routine_s = deque(self._busy_s + seconds for seconds in ROUTINE_S if self._may_slip)

    def _delayed(self, camera: int, frames: float) -> Fault:
        return Fault(Fit(camera, 0.0, 0, delay_frames=frames), self._fine_began or 0)

    def _look(self, noise_px: float) -> bool:
        """Whether the views agree less than they did, or than they should."""
        shares = np.where(self._bodies >= MIN_BODIES, self._explained / np.maximum(self._bodies, 1), np.nan)
        self._bodies[:] = self._explained[:] = 0
        self._busy_s += LOOK_S
        has_fallen = ((self._usual_share > EXPLAINED) & (shares < FALL * self._usual_share)).any()
        is_noisier = noise_px > max(NOISE_RISE * self._usual_noise_px, LEAST_SIGMA_PX)
        if has_fallen or is_noisier:
            return True
        self._usual_share = np.fmax(
            self._usual_share + USUAL_RATE * np.nan_to_num(shares - self._usual_share), FALL * shares
        )
        self._usual_noise_px = min(noise_px, (1 - USUAL_RATE) * self._usual_noise_px + USUAL_RATE * noise_px)
        return bool(self._busy_s > ROUTINE_S[0] and self._usual_share.max() < EXPLAINED)

    def _search(self, cameras: list[Camera], noise_px: float, is_troubled: bool) -> Fault | None:
        recent = list(self._recent)
        began = self._trouble_began if is_troubled and self._trouble_began is not None else recent[0].frame
        frames = (
            [views.frame for views in recent if views.frame >= (began + recent[-1].frame) / 2] if is_troubled else []
        )
        most_delay = self._most_delay if is_troubled else ROUTINE_DELAY_FRAMES
        frames = frames or [views.frame for views in recent]
        sigma_px = max(SIGMA_NOISES * min(noise_px, self._usual_noise_px), LEAST_SIGMA_PX)
        search = Search(cameras, recent, frames, sigma_px)
        has_held = self._usual_share.max() > EXPLAINED  # Otherwise the calibration is at fault, and no one tripod.
        if is_troubled and has_held and (fault := self._knock(search, recent, began)):
            return fault
        if not self._may_slip:
            return None
        suspects = range(len(cameras)) if len(cameras) > 2 else (1,)
        fit = max((search.best_delay(camera, most_delay) for camera in suspects), key=_share)
        if abs(fit.delay_frames) < LEAST_DELAY_FRAMES or not _is_better(fit, search.as_it_is(fit.camera).agreeing):
            return None
        return Fault(fit, began) if _is_better(fit, search.best_shift_agreement(fit.camera)) else None

    def _knock(self, search: Search, recent: list[ViewSet], began: int) -> Fault | None:
        """A camera whose own picture jumped is the one; otherwise, that whose turn explains the most."""
        lately = [
            views for views in recent if began - 2 * LOOK_S * self._fps <= views.frame <= began + 2 * LOOK_S * self._fps
        ]
        faults = []
        for camera in range(len(self._bodies)):
            frame, jump_px = next(jumps(lately, camera), (began, None))
            fit = search.best_turn(camera, jump_px)
            if fit.shift_px > LEAST_SHIFT_PX and _is_better(fit, search.as_it_is(camera).agreeing):
                faults.append((jump_px is not None, _share(fit), Fault(fit, frame)))
        if not faults:
            return None
        fault = max(faults, key=lambda found: found[:2])[2]
        if self._may_slip:  # In a column, a delay moves all bodies nearly alike too.
            delayed = search.best_delay(fault.fit.camera, self._most_delay)
            if abs(delayed.delay_frames) >= LEAST_DELAY_FRAMES and delayed.agreeing > fault.fit.agreeing:
                return Fault(delayed, fault.frame)
        return fault


def _share(fit: Fit) -> float:
    return fit.agreeing / max(fit.bodies, 1)


def _is_better(fit: Fit, agreeing: float) -> bool:
    is_clear = fit.agreeing > max(GAIN * agreeing, agreeing + GAIN_SIGMAS * np.sqrt(fit.agreeing))
    return bool(is_clear and _share(fit) > MIN_AGREEING)
