"""Gives each blob a strength, and rejects noise, blinking pixels, ghosts and swaying edges."""

from typing import Any

import numpy as np

from nodes.segment import filters
from nodes.segment.blobs import REJECTED, has_changed
from nodes.segment.filters import COARSE, FINE, contrast_at, fine_mean, fine_response
from nodes.segment.state import WHITE, Model, Picture
from nodes.shared.numerics.kernel import Record, leaf
from stream.messages import Array

GHOST_RATIO = 2.0  # how much more a ghost stands out in the background than in the frame
GHOST_MASS_SHARE = 0.5  # of its contrast that this must explain
SPECK_SHARE = 0.5  # A blob whose other pixels add less than this to its brightest is one blinking pixel.
LENS_SPREAD = 0.3  # of a point's contrast, the least that a lens spreads over the eight pixels around it
SWAY_PX = 2  # how far foliage may sway without being an animal
SWAY_SHARE = 0.5  # of a blob's contrast; if swaying could explain more, the blob starts no track
ALMOST = 0.99  # the strength of such a blob, at most
FIRST_LOOK = 0.75  # of `keep_z`: with a lower fine response, the other filter is not worth its cost
FILTER_FLOOR = 0.7  # of `noise_floor`, the least deviation of a response: a codec rounds whole blocks alike
PLAIN_SIGMAS = 100.0  # A blob with this much contrast needs no filter.
UNFILTERED_AREA_PX = 3  # `min_area_px` up to this only keeps noise out, which the filters do better


@leaf
def judge(picture: Picture, model: Model, state: Record, runs: Array, blobs: Array) -> None:
    min_area_px = state.min_area_px
    if state.automatic and min_area_px <= UNFILTERED_AREA_PX:
        min_area_px = 1
    for blob in blobs:
        if blob.area < min_area_px or blob.peak == 0:
            blob.strength = 0.0
        elif _is_ghost(blob, state):
            _wipe(picture, model, runs, blob)
        elif state.automatic and blob.peak < PLAIN_SIGMAS * picture.sigma:
            blob.strength = _filtered_strength(picture, model, state, runs, blob)
        elif not _is_speck(picture, model, state, runs, blob):
            if _has_seed(picture, model, state, runs, blob):
                threshold = picture.sigma * (state.start_z if state.automatic else state.seed_sigma)
                blob.strength = max(blob.peak / threshold, 1.0)
            elif state.automatic:
                blob.strength = _filtered_strength(picture, model, state, runs, blob)
        if blob.strength == 0:
            blob.owner = REJECTED


@leaf
def _is_ghost(blob: Record, state: Record) -> bool:
    """The place that an animal has left. It stands out in the background but not in the frame, and it keeps still.

    A wing that hides a bump of a rock wall does the first too, but not the second.
    """
    stands_in_model = blob.in_model > max(GHOST_RATIO * blob.in_frame, GHOST_MASS_SHARE * blob.mass)
    return stands_in_model and blob.area >= UNFILTERED_AREA_PX and not has_changed(blob, state)


@leaf
def _wipe(picture: Picture, model: Model, runs: Array, blob: Record) -> None:
    """Takes the frame's pixels as the background."""
    index = blob.first_run
    while index >= 0:
        run = runs[index]
        for x in range(run.start, run.end):
            value = min(max(np.int64(picture.pixels[run.row, x]) - picture.offset, 0), WHITE)
            model.mean[run.row, x] = value
            model.level[run.row, x] = value
        index = run.next


@leaf
def _peak_place(picture: Picture, model: Model, run: Record) -> tuple[int, int]:
    best = run.start
    for x in range(run.start + 1, run.end):
        if run.sign * (contrast_at(picture, model, x, run.row) - contrast_at(picture, model, best, run.row)) > 0:
            best = x
    return int(np.int64(best)), int(np.int64(run.row))


@leaf
def _is_speck(picture: Picture, model: Model, state: Record, runs: Array, blob: Record) -> bool:
    """Whether it is one pixel that blinks. Light from the scene always spills into the pixels beside it."""
    if blob.mass >= (1 + SPECK_SHARE) * blob.peak:
        return False
    if not state.automatic:
        return blob.area > 1
    x, y = _peak_place(picture, model, runs[blob.peak_run])
    spilt = -blob.peak * 1.0
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            spilt += blob.sign * contrast_at(picture, model, column, row)
    return spilt < LENS_SPREAD * blob.peak


@leaf
def _has_seed(picture: Picture, model: Model, state: Record, runs: Array, blob: Record) -> bool:
    """Whether a pixel is `seed_sigma` beyond every background value around it, which a swaying edge never is."""
    least_margin = state.grow_sigma * picture.sigma
    index = blob.first_run
    while index >= 0:
        run = runs[index]
        for x in range(run.start, run.end):
            margin = max(model.margin[run.row, x] + 0.5, least_margin)
            value = run.sign * (np.int64(picture.pixels[run.row, x]) - picture.offset)
            value_less_seed = value - state.seed_sigma / state.grow_sigma * margin
            if value_less_seed <= run.sign * np.int64(model.level[run.row, x]):
                continue
            # The neighbours' own fixed pattern is no reason to refuse, so they get a margin.
            if value_less_seed + margin > _most_nearby(model.level, x, run.row, run.sign):
                return True
        index = run.next
    return False


@leaf
def _most_nearby(level: Array, x: int, y: int, sign: int) -> float:
    most = -np.inf
    for row in range(max(y - SWAY_PX, 0), min(y + SWAY_PX + 1, level.shape[0])):
        for column in range(max(x - SWAY_PX, 0), min(x + SWAY_PX + 1, level.shape[1])):
            most = max(most, sign * np.float64(level[row, column]))
    return most


@leaf
def _filtered_strength(picture: Picture, model: Model, state: Record, runs: Array, blob: Record) -> float:
    """The better filter's response at the blob's peak, over the response that starts a track. 0 if it is noise."""
    x, y = _peak_place(picture, model, runs[blob.peak_run])
    fine = blob.sign * fine_response(picture, model, x, y)
    if fine < FIRST_LOOK * state.keep_z * state.filter_noise[FINE] * picture.sigma:
        return 0.0
    if _is_speck(picture, model, state, runs, blob):
        return 0.0
    sigma = max(picture.sigma, min(fine_mean(model.margin, x, y), 2.0 * model.margin[y, x]) / state.grow_sigma)
    least_noise = FILTER_FLOOR * state.noise_floor
    box: Any = (np.int64(blob.left), np.int64(blob.top), np.int64(blob.right), np.int64(blob.bottom))
    ring = max(blob.sign * filters.ring_mean(picture, model, box, state.grow_sigma * sigma), 0.0)
    coarse = blob.sign * filters.coarse_response(picture, model, x, y)
    z = max(
        (fine - ring) / max(state.filter_noise[FINE] * sigma, least_noise),
        (coarse - ring) / max(state.filter_noise[COARSE] * sigma, least_noise),
    )
    if z < state.keep_z:
        return 0.0
    swaying = _sway_contrast(model.level, x, y, blob.sign) > SWAY_SHARE * fine
    if swaying and not _has_seed(picture, model, state, runs, blob):
        return min(z / state.start_z, ALMOST)
    return z / state.start_z


@leaf
def _sway_contrast(level: Array, x: int, y: int, sign: int) -> float:
    """The fine response that the background itself would give here, if it moved by SWAY_PX."""
    here = fine_mean(level, x, y)
    most = 0.0
    for row in range(y - SWAY_PX, y + SWAY_PX + 1, SWAY_PX):
        for column in range(x - SWAY_PX, x + SWAY_PX + 1, SWAY_PX):
            most = max(most, sign * (fine_mean(level, column, row) - here))
    return most
