"""Signs of a wrong count in what the camera shows."""

import json
from collections.abc import Iterator

import numpy as np

from nodes.quality.bodies import CELL_PX, LARGE_PX, Bodies
from nodes.quality.finding import Finding, exceeds
from nodes.quality.track_signs import place_by
from nodes.shared.run.settings import Line, Region
from stream.errors import counted
from stream.messages import Array, Detections

LEAST_BODIES = 10  # Fewer are no sign.
LEAST_LOOKS = 8
# Shares of the animals in view. In `tools.bench.edges`, a count is a tenth off from about these.
FAINT_SHARE = 0.22
OVERLAP_SHARE = 0.3
STRAY_SHARE = 0.2
RESTLESS_SHARE = 0.5  # of a line's length
STEADY_PX = 0.3  # root mean square; less is not worth a note
SHAKE_PX = 4.5


def judge_bodies(
    bodies: Bodies, lines: list[Line], ignored: list[Region], camera: str, final: bool
) -> Iterator[Finding]:
    if bodies.looks < LEAST_LOOKS and not final:
        return
    counts = bodies.calm_counts()
    # Their remedies are opposite, to move closer or back, so only the likelier of these two is told.
    missed = [*_faint(counts, final), *_strays(counts, bodies.looks, final)]
    strays_are_strong = counts["stray"] - counts["faint_stray"] > 2 * (counts["faint_stray"] + counts["faint"])
    yield from missed[-1:] if strays_are_strong else missed[:1]
    yield from _overlap(counts, final)
    yield from _shake(bodies)
    yield from _restless(bodies.restless(), lines, ignored, camera)


def _share(cases: float, of: float, limit: float, final: bool) -> float:
    """The share of the cases if it is over the limit, and else 0."""
    return cases / max(of, cases) if cases >= LEAST_BODIES and exceeds(cases, limit * of, final) else 0.0


def _faint(counts: dict[str, float], final: bool) -> Iterator[Finding]:
    faded = max(counts["hidden"] - counts["touching"], 0)  # The others are behind another animal.
    all_seen = counts["tracked"] + counts["hidden"] + counts["faint_stray"]
    if share := _share(counts["faint"] + faded + counts["faint_stray"], all_seen, FAINT_SHARE, final):
        yield Finding(
            "faint",
            f"{share:.0%} of what moves barely stands out from the background, so fainter animals are missed",
            "Move the camera closer, check its focus, or aim it so that the sky is behind the animals.",
            {"share": share},
        )


def _overlap(counts: dict[str, float], final: bool) -> Iterator[Finding]:
    covered = min(counts["hidden"], counts["touching"])
    if share := _share(counts["touching"] + covered, counts["tracked"] + covered, OVERLAP_SHARE, final):
        yield Finding(
            "overlap",
            f"{share:.0%} of the animals touch or hide each other, so some are counted as one",
            "Film where the stream is wider, from its side, or with a longer lens.",
            {"share": share},
        )


def _shake(bodies: Bodies) -> Iterator[Finding]:
    shake_px = float(np.sqrt(np.square(bodies.shifts_px).sum() / max(len(bodies.shifts_px), 1)))
    text = f"the picture moves by {shake_px:.1f} pixels"
    if shake_px > SHAKE_PX:
        remedy = "Weigh the tripod down, shorten its legs, or shelter it from the wind."
        yield Finding("shake", f"{text}, which is too much to take out reliably", remedy, {"shake_px": shake_px})
    elif shake_px > STEADY_PX:
        yield Finding("shake", f"{text}, which is being taken out", "", {"shake_px": shake_px}, fault=False)


def _restless(is_restless: Array, lines: list[Line], ignored: list[Region], camera: str) -> Iterator[Finding]:
    centres = (np.argwhere(is_restless)[:, ::-1] + 0.5) * CELL_PX
    for line in lines:
        across, along = place_by(line, centres)
        under = (abs(across) <= CELL_PX) & (along >= 0) & (along <= 1)
        if not under.any():
            continue
        length_px = min(np.hypot(*np.subtract(line.end, line.start)), np.hypot(*is_restless.shape) * CELL_PX)
        share = min(len(np.unique(along[under] * length_px // CELL_PX)) * CELL_PX / length_px, 1.0)
        corners = centres[under].min(axis=0) - CELL_PX / 2, centres[under].max(axis=0) + CELL_PX / 2
        box = np.concatenate(corners).astype(int).tolist()
        regions = json.dumps([*(region.model_dump() for region in ignored), {"camera": camera, "box": box}])
        yield Finding(
            "restless",
            f"things that are no animals keep moving under {share:.0%} of the line '{line.name}'",
            f"Draw the line clear of them. If no animal flies there, ignore it: --set 'segment.ignore={regions}'",
            {"line": line.name, "share": share, "box": box},
            fault=share > RESTLESS_SHARE,
        )


def _strays(counts: dict[str, float], looks: float, final: bool) -> Iterator[Finding]:
    strays = counts["stray"] - counts["faint_stray"]
    if not _share(strays, counts["tracked"], STRAY_SHARE, final):
        return
    figures = {
        "tracked": counts["tracked"] / looks,
        "untracked": strays / looks,
        "large": counts["large_stray"] / looks,
    }
    beside = f"in a frame, beside {figures['tracked']:.1f} animals"
    if 2 * counts["large_stray"] > strays:
        yield Finding(
            "large",
            f"things over {LARGE_PX} pixels long were left out as no animals: {figures['large']:.1f} {beside}",
            "If they are animals, move the camera back; for slow ones, set speed_m_s.low to 0 in the species file. "
            "If they are branches, blades or people, ignore their region. For insects, keep lights away.",
            figures,
        )
    else:
        yield Finding(
            "untracked",
            f"there are clear spots that no track explains: {figures['untracked']:.1f} {beside}",
            "If they are animals, they cross in too few frames: move the camera back, or raise the frame rate. "
            "If they are leaves or insects, aim it at a calmer place.",
            figures,
        )


class Unfound:
    """What a camera showed while it had no track."""

    def __init__(self) -> None:
        self._frames = self._spots = 0
        self._peak = 0.0
        self._noise: float | None = None

    def add(self, found: Detections) -> None:
        self._frames += 1
        self._noise = found.noise
        if len(found.peak):
            self._spots += len(found.peak)
            self._peak = max(self._peak, float(abs(found.peak).max()))

    def judge(self) -> Iterator[Finding]:
        if not self._frames:
            return
        text = f"no animal was found in {counted(self._frames, 'frame')}. "
        if self._spots:
            text += f"They held {counted(self._spots, 'spot')} that made no track; "
            text += f"the strongest was {self._peak:.0f} counts from the background"
        else:
            text += "Nothing stood out from the background"
        if self._noise is not None:
            text += f", and the noise was {self._noise:.1f} counts"
        yield Finding(
            "empty",
            text,
            "If animals were there, check the aim and the focus. Move closer if they are faint, or back if they cross "
            "in under five frames.",
            {"frames": self._frames, "spots": self._spots, "peak": self._peak, "noise": self._noise},
        )
