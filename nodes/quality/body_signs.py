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
FAINT_SHARE = 0.5  # of the tracked bodies
OVERLAP_SHARE = 0.4
STRAY_SHARE = 0.5  # of the tracked bodies
LARGE_SHARE = 0.25
RESTLESS_LOOKS = 0.25  # A cell with a stray body in this share of the looks is restless. Animals are spread wider.
RESTLESS_SHARE = 0.5  # of a line's cells
STEADY_PX = 0.3  # root mean square; less is not worth a note
SHAKE_PX = 4.0


def judge_bodies(
    bodies: Bodies, lines: list[Line], ignored: list[Region], camera: str, final: bool
) -> Iterator[Finding]:
    if bodies.counts["looks"] < LEAST_LOOKS and not final:
        return
    yield from _faint(bodies, final)
    yield from _overlap(bodies, final)
    yield from _shake(bodies)
    is_restless = bodies.strays >= max(RESTLESS_LOOKS * bodies.counts["looks"], LEAST_LOOKS / 2)
    if is_restless.any():
        yield from _restless(is_restless, lines, ignored, camera)
    yield from _strays(bodies, ~is_restless, final)


def _share(cases: float, of: float, limit: float, final: bool) -> float:
    """The share of the cases if it is over the limit, and else 0."""
    return cases / max(of, cases) if cases >= LEAST_BODIES and exceeds(cases, limit * of, final) else 0.0


def _faint(bodies: Bodies, final: bool) -> Iterator[Finding]:
    if share := _share(bodies.counts["faint"], bodies.counts["tracked"], FAINT_SHARE, final):
        yield Finding(
            "faint",
            f"{share:.0%} of the animals barely stand out from the background, so fainter ones are missed",
            "Move the camera closer, check its focus, or aim it so that the sky is behind the animals.",
            {"share": share},
        )


def _overlap(bodies: Bodies, final: bool) -> Iterator[Finding]:
    counts = bodies.counts
    if share := _share(
        counts["touching"] + counts["hidden"], counts["tracked"] + counts["hidden"], OVERLAP_SHARE, final
    ):
        yield Finding(
            "overlap",
            f"{share:.0%} of the animals touch another or are hidden, so some are counted as one",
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


def _strays(bodies: Bodies, is_calm: Array, final: bool) -> Iterator[Finding]:
    counts = bodies.counts | {"stray": bodies.clear[is_calm].sum(), "large": bodies.large[is_calm].sum()}
    figures = {name: counts[name] / max(counts["looks"], 1) for name in ("tracked", "stray", "large")}
    if _share(counts["large"], counts["tracked"], LARGE_SHARE, final):
        yield Finding(
            "large",
            f"things over {LARGE_PX} pixels long were left out as no animals, {figures['large']:.1f} in a frame",
            "If they are animals, move the camera back; for slow ones, set speed_m_s.low to 0 in the species file. "
            "If they are branches, blades or people, ignore their region.",
            figures,
        )
    elif _share(counts["stray"], counts["tracked"], STRAY_SHARE, final):
        yield Finding(
            "untracked",
            f"a frame shows {figures['stray']:.1f} clear spots that no track explains, "
            f"beside {figures['tracked']:.1f} animals",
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
