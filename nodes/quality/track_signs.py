"""Signs of a wrong count in where tracks begin and end."""

from collections.abc import Iterator

import numpy as np

from nodes.quality.finding import Finding, exceeds
from nodes.quality.passages import steps_px
from nodes.shared.run.settings import Line
from stream.messages import Array

LEAST_CASES = 3  # One or two odd tracks are no sign.
NEAR_STEPS, NEAR_SIZES = 2.0, 2.0  # An end within so many of the animal's steps and sizes is near a line or an edge.
BROKEN_SHARE = 0.25  # of the crossings: the ends near a line from which a tenth of the count may be lost
INSIDE_SHARE = 0.5  # of all ends, in mid-picture, from which that is worth a note
BRIEF_FRAMES = 7  # A track needs four, so where many have fewer than this, others had too few.
BRIEF_SHARE = 0.5
CONTRARY_SHARE = 0.1  # of the crossings
OTHER_LINES = np.linspace(-0.4, 0.4, 17)  # that are tried, in diagonals of the picture from the user's
BETTER_SHARE = 0.5  # of its ends, at most, for another line to be advised
CROSSING_SHARE = 0.8  # of its crossings, at least


class Ends:
    """The places where tracks began or ended, without those at the picture's edge, where they should."""

    def __init__(self, passages: Array, shape: tuple[int, int]) -> None:
        self.start, self.end = passages["start"], passages["end"]
        near_px = (NEAR_STEPS + passages["stride"] - 1) * steps_px(passages) + NEAR_SIZES * passages["size_px"]
        xy = np.concatenate([self.start, self.end])
        near_px = np.concatenate([near_px, near_px])
        is_known = ~np.concatenate([passages["was_there"], passages["is_there"]])
        to_edges = np.minimum(xy, np.array(shape[::-1]) - xy)
        is_inside = is_known & (np.minimum(to_edges[:, 0], to_edges[:, 1]) > near_px)
        self.known = int(np.count_nonzero(is_known))
        self.xy, self._near_px = xy[is_inside], near_px[is_inside]

    def near(self, line: Line) -> int:
        across, along = place_by(line, self.xy)
        return int(np.count_nonzero((abs(across) < self._near_px) & (along >= 0) & (along <= 1)))

    def crossings(self, line: Line) -> tuple[int, int]:
        """Out and in, of straight ways from start to end."""
        (before, along_before), (after, along_after) = place_by(line, self.start), place_by(line, self.end)
        crossed = (before > 0) != (after > 0)
        before, after = before[crossed], after[crossed]
        along = (along_after[crossed] * before - along_before[crossed] * after) / (before - after)
        through = (along >= 0) & (along <= 1)
        out = int(np.count_nonzero(through & (after > 0)))
        return out, int(np.count_nonzero(through)) - out


def _normal(line: Line) -> Array:
    x, y = np.subtract(line.end, line.start)
    return np.array([y, -x]) / np.hypot(x, y)


def place_by(line: Line, xy: Array) -> tuple[Array, Array]:
    """Pixels from the line, positive on the side of out; and the way along it, from 0 to 1 between its ends."""
    direction = np.subtract(line.end, line.start)
    from_start = xy - line.start
    return from_start @ _normal(line), from_start @ (direction / (direction @ direction))


def judge_tracks(passages: Array, lines: list[Line], shape: tuple[int, int], final: bool) -> Iterator[Finding]:
    ends = Ends(passages, shape)
    yield from _brief(passages, final)
    for line in lines:
        out, back = ends.crossings(line)
        yield from _broken_at(line, ends, out + back, shape, final)
        yield from _mixed(line, out, back, final)
    if not lines and len(ends.xy) >= LEAST_CASES and exceeds(len(ends.xy), INSIDE_SHARE * ends.known, final):
        share = len(ends.xy) / ends.known
        text = f"{share:.0%} of the tracks' ends are in mid-picture, so there may be more tracks than animals"
        yield Finding("broken", text, "Count across a line, where the tracks are whole.", {"share": share}, False)


def _brief(passages: Array, final: bool) -> Iterator[Finding]:
    frames = (passages["last"] - passages["first"] + passages["stride"])[
        ~(passages["was_there"] | passages["is_there"])
    ]
    brief = int(np.count_nonzero(frames < BRIEF_FRAMES))
    if brief >= LEAST_CASES and exceeds(brief, BRIEF_SHARE * len(frames), final):
        yield Finding(
            "brief",
            f"{brief / len(frames):.0%} of the tracks last under {BRIEF_FRAMES} frames, so faster animals are missed",
            "Move the camera back, or use a wider lens or a higher frame rate.",
            {"share": brief / len(frames), "median_frames": float(np.median(frames))},
        )


def _broken_at(line: Line, ends: Ends, crossings: int, shape: tuple[int, int], final: bool) -> Iterator[Finding]:
    near = ends.near(line)
    if near < LEAST_CASES or not exceeds(near, BROKEN_SHARE * crossings, final):
        return
    data: dict[str, object] = {"line": line.name, "ends": near, "crossings": crossings}
    remedy = "Aim the camera where the animals fly apart from each other, before the sky or an even background."
    if better := _better_line(line, ends, near, crossings, shape):
        data["better_line"] = place = [round(value) for value in (*better.start, *better.end)]
        remedy = f"Draw the line where the tracks are whole: --line {line.camera}:{','.join(map(str, place))}"
    text = f"tracks began or ended {near} times near the line '{line.name}', while {crossings} crossed it"
    yield Finding("broken", text, remedy, data)


def _better_line(line: Line, ends: Ends, near: int, crossings: int, shape: tuple[int, int]) -> Line | None:
    """The parallel line with the most crossings less ends, if it is clearly better."""
    best, best_score = None, 0
    for shift in OTHER_LINES[:, None] * np.hypot(*shape) * _normal(line):
        other = line.model_copy(update={"start": tuple(line.start + shift), "end": tuple(line.end + shift)})
        crossed, broken = sum(ends.crossings(other)), ends.near(other)
        is_better = broken <= min(BETTER_SHARE * near, BROKEN_SHARE * crossed) and crossed >= CROSSING_SHARE * crossings
        if is_better and crossed - broken > best_score:
            best, best_score = other, crossed - broken
    return best


def _mixed(line: Line, out: int, back: int, final: bool) -> Iterator[Finding]:
    contrary = min(out, back)
    if contrary >= LEAST_CASES and exceeds(contrary, CONTRARY_SHARE * (out + back), final):
        yield Finding(
            "mixed",
            f"{out} tracks crossed '{line.name}' outwards and {back} inwards, so they may not all be of the emergence",
            "Look for insects near the lens, and keep lights away. If animals circle, count further from the roost.",
            {"line": line.name, "out": out, "in": back},
            fault=False,  # Animals that really come back leave the net count right.
        )
