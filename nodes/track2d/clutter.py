"""Learns where the picture is restless: the density of bodies that turn out to be no animal, by place and strength."""

import numpy as np

from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.tracking.rows import MAX_ANIMALS
from nodes.track2d.state import HISTORY, Bodies, Tracker
from stream.messages import Array

CELL_PX = 32
CLASSES = 6  # of strength, each twice the last. Class 0 is the bodies too weak to start a track.
BRIGHT = CLASSES  # The map has a layer for each class, and then one for each sign.
DARK = CLASSES + 1
EXPLAINED = -1
FORGOTTEN = 1e-3  # bodies; a count that decayed for ever would become a slow, denormal number
FIRST_FRAMES = 3  # The first frame weighs as this many, as all of its animals are still unexplained.
MEMORY_S = 3.0  # about one gust of wind
MIN_MEMORY_FRAMES = 90
LEAST_DENSITY = 1e-6  # a px^2 and a frame. It stands for the animals that have just come into view.
LEAST_WEAK_DENSITY = 1e-5
THICK = 4e-4  # bodies of each sign for each px^2 and frame: nearly one in a cell every other frame
WEAKER_SHARE = 0.25  # of the next weaker class, which counts as about as strong
RECENT = np.dtype(
    [
        ("frame", "i8"),
        ("count", "i8"),
        ("xy", "f4", (MAX_ANIMALS, 2)),
        ("strength_class", "i1", MAX_ANIMALS),  # or EXPLAINED
        ("sign_layer", "i1", MAX_ANIMALS),
    ]
)


def empty_map(shape: tuple[int, int]) -> Array:
    return np.zeros((shape[0] // CELL_PX + 2, shape[1] // CELL_PX + 2, CLASSES + 2), np.float32)


@leaf
def _class_of(strength: float) -> int:
    found = 0
    while found < CLASSES - 1 and strength >= 1 << found:
        found += 1
    return found


@leaf
def _cell_at(clutter: Array, x: float, y: float) -> tuple[int, int]:
    row = min(max(int(y / CELL_PX + 0.5), 0), clutter.shape[0] - 1)
    return row, min(max(int(x / CELL_PX + 0.5), 0), clutter.shape[1] - 1)


@leaf
def _per_px2_and_frame(tracker: Tracker, count: float) -> float:
    return max(count, 0.0) / ((tracker.camera.clutter_frames + FIRST_FRAMES) * CELL_PX**2)


@leaf
def thickness_at(tracker: Tracker, x: float, y: float) -> float:
    """From 0 in the open to 1 in foliage, which hides animals and offers false bodies in their place.

    A leaf that sways leaves one place as it covers another, so foliage has as many dark bodies as bright ones.
    A crowd of animals that is not yet tracked has one sign.
    """
    row, column = _cell_at(tracker.clutter, x, y)
    count = min(tracker.clutter[row, column, BRIGHT], tracker.clutter[row, column, DARK])
    return min(_per_px2_and_frame(tracker, count) / THICK, 1.0)


@leaf
def density_at(tracker: Tracker, x: float, y: float, strength: float) -> float:
    """Of clutter that is about as strong, for each px^2 and frame."""
    row, column = _cell_at(tracker.clutter, x, y)
    own = _class_of(strength)
    count = tracker.clutter[row, column, own] + tracker.clutter[row, column, min(own + 1, CLASSES - 1)]
    if own > 0:
        count += WEAKER_SHARE * tracker.clutter[row, column, own - 1]
    least = LEAST_DENSITY if own else LEAST_WEAK_DENSITY
    return least + _per_px2_and_frame(tracker, count)


@leaf
def admit(tracker: Tracker, bodies: Bodies) -> None:
    """Counts this frame's bodies as clutter, until a track explains them. So a restless place is known at once."""
    keep = _keep(tracker.camera)
    tracker.camera.clutter_frames = keep * tracker.camera.clutter_frames + 1
    counts = tracker.clutter.reshape(-1)
    for cell in range(len(counts)):
        counts[cell] = counts[cell] * np.float32(keep) if counts[cell] > np.float32(FORGOTTEN) else np.float32(0)
    recent = tracker.recent[tracker.frame % HISTORY]
    recent.frame = tracker.frame
    recent.count = min(len(bodies.xy), MAX_ANIMALS)
    for body in range(recent.count):
        recent.xy[body, 0] = bodies.xy[body, 0]
        recent.xy[body, 1] = bodies.xy[body, 1]
        recent.strength_class[body] = _class_of(bodies.strength[body])
        recent.sign_layer[body] = BRIGHT if bodies.peak[body] > 0 else DARK
        _add(tracker.clutter, recent, body, 1.0)


@leaf
def _keep(camera: Record) -> float:
    return 1 - 1 / camera.clutter_memory


@leaf
def _add(clutter: Array, recent: Record, body: int, weight: float) -> None:
    """Shares one body among the four nearest cells."""
    x = recent.xy[body, 0] / CELL_PX
    y = recent.xy[body, 1] / CELL_PX
    column = min(max(int(x), 0), clutter.shape[1] - 2)
    row = min(max(int(y), 0), clutter.shape[0] - 2)
    right = x - column
    down = y - row
    for layer in (recent.strength_class[body], recent.sign_layer[body]):
        clutter[row, column, layer] += weight * (1 - down) * (1 - right)
        clutter[row, column + 1, layer] += weight * (1 - down) * right
        clutter[row + 1, column, layer] += weight * down * (1 - right)
        clutter[row + 1, column + 1, layer] += weight * down * right


@leaf
def explain(tracker: Tracker, track: Record, frames: int) -> None:
    """Takes the track's bodies of the last `frames` out of the clutter."""
    weight = -1.0
    for frame in range(tracker.frame, tracker.frame - frames, -1):
        place = frame % HISTORY
        recent = tracker.recent[place]
        body = track.body[place]
        is_kept = track.frames[place] == recent.frame == frame and 0 <= body < recent.count
        if is_kept and recent.strength_class[body] != EXPLAINED:
            _add(tracker.clutter, recent, body, weight)
            recent.strength_class[body] = EXPLAINED
        weight *= _keep(tracker.camera)
