"""Gathers the blobs of one animal. Before a wall its body may be brighter than the background and its wings darker."""

import numpy as np

from nodes.segment.blobs import REJECTED, has_changed
from nodes.segment.filters import FINE
from nodes.segment.state import CELL_PX, Model
from nodes.shared.numerics.kernel import Record, kernel, leaf
from stream.messages import Array

FRAGMENT_SHARE = 0.6  # A blob this much fainter than one of the same sign beside it is its wing.
WALL_FRAGMENT_SHARE = 0.25  # Where wings have the other sign, one this faint may still be another animal,
WALL_PEAKS_SHARE = 0.2  # which is taken to be so once the other sign has this share of the peaks.
BODY_ADVANTAGE = 4.0  # A blob of the bodies' sign is the body, unless one of the other has this many times its peak.
HALO_SHARE = 0.12  # of the body's peak, below which a part of the other sign is the ringing of a lens or a codec
TOUCHING_PX = 2.0  # the seam between a bright part and a dark one, where the contrast passes through zero
SAME_SIGN_GAP = 0.3  # The gap to a part may be a seam and this many times the root of the larger one's area.
OTHER_SIGN_GAP = 0.6  # It is wider here, as the wing's root may match the wall.
DARK_BODIES_RATIO = 2.5  # Bodies are warm, and so bright, unless the dark peaks are this many times the bright ones.
SURE_STRENGTH = 1.6  # from which a blob is taken for an animal, to learn what animals are like
ANIMAL_MEMORY = 200.0  # blobs
FAINT_MEMORY = 40.0  # shorter, as the first animals should gain too
FAINT_SIGMAS = 20.0  # Wings have about a third of the body's contrast, so below this they begin to break up.
SMOOTHING_SHARES = (0.25, 0.45)  # of faint animals, at which smoothing stops and starts
SMOOTHING_NOISE = 0.62  # Smoothing only helps if it cuts the noise to this share, which a strong codec prevents.
BAR_STEP = 1.1


@leaf
def _body_sign(state: Record) -> int:
    if state.polarity:
        return state.polarity
    return -1 if state.dark_peaks > DARK_BODIES_RATIO * state.bright_peaks else 1


@leaf
def _is_before_wall(state: Record) -> bool:
    return min(state.bright_peaks, state.dark_peaks) > WALL_PEAKS_SHARE * max(state.bright_peaks, state.dark_peaks)


@leaf
def _rank(blob: Record, body_sign: int) -> float:
    """A part always goes to a blob of higher rank, so owners form no circle."""
    return blob.peak * (BODY_ADVANTAGE if blob.sign == body_sign else 1.0)


@leaf
def _widest_gap(blob: Record, share: float) -> float:
    return TOUCHING_PX + share * np.sqrt(blob.area)


@leaf
def _gap(small: Record, large: Record, runs: Array, limit: float) -> float:
    """From the smaller's box to the larger's own pixels, as the box of a slanting blade covers much else."""
    gap = max(small.left - large.right, large.left - small.right, small.top - large.bottom, large.top - small.bottom)
    if gap > limit:
        return np.inf
    nearest = np.inf
    index = large.first_run
    while index >= 0:
        run = runs[index]
        across = max(small.left - run.end, run.start - small.right, 0)
        down = max(small.top - run.row - 1, run.row - small.bottom, 0)
        nearest = min(nearest, across * across + down * down)
        index = run.next
    return np.sqrt(nearest)


@leaf
def _offer_owner(blobs: Array, runs: Array, part_index: int, whole_index: int, state: Record) -> None:
    """A part goes to the nearest blob that could own it. A wing that touches two bodies makes one blob of them."""
    part = blobs[part_index]
    whole = blobs[whole_index]
    same_sign = part.sign == whole.sign
    body_sign = _body_sign(state)
    share = WALL_FRAGMENT_SHARE if part.sign == body_sign and _is_before_wall(state) else FRAGMENT_SHARE
    if same_sign and (part.peak >= share * whole.peak or part.mass > whole.mass):
        return
    small, large = (part, whole) if part.area < whole.area else (whole, part)
    limit = _widest_gap(large, SAME_SIGN_GAP if same_sign else OTHER_SIGN_GAP)
    gap = max(_gap(small, large, runs, limit), TOUCHING_PX)
    if gap > limit:
        return
    if part.owner == part_index or gap < part.owner_gap:
        part.owner = whole_index
        part.owner_gap = gap
    elif gap == TOUCHING_PX and not same_sign and part.strength >= 1:
        lower = part.owner * 1
        higher = whole_index
        if _rank(blobs[lower], body_sign) > _rank(blobs[higher], body_sign):
            lower, higher = higher, lower
        if blobs[lower].owner == lower and _rank(blobs[lower], body_sign) < _rank(blobs[higher], body_sign):
            blobs[lower].owner = higher
            blobs[lower].owner_gap = gap


@kernel
def gather(blobs: Array, runs: Array, state: Record) -> Array:
    """Gives each part to its owner, whose box grows to hold it. Returns the owners.

    Blobs come in the order of their top rows, so each is compared only with those that start near it.
    """
    kept = np.empty(len(blobs), np.int64)
    count = 0
    furthest = 0.0
    for index in range(len(blobs)):
        if blobs[index].owner != REJECTED:
            kept[count] = index
            count += 1
            furthest = max(furthest, _widest_gap(blobs[index], OTHER_SIGN_GAP))
    body_sign = _body_sign(state)
    for place in range(count):
        first = blobs[kept[place]]
        for later in range(place + 1, count):
            second = blobs[kept[later]]
            if second.top - first.bottom > furthest:
                break
            if max(second.left - first.right, first.left - second.right) > furthest:
                continue
            if _rank(first, body_sign) > _rank(second, body_sign):
                _offer_owner(blobs, runs, kept[later], kept[place], state)
            elif _rank(first, body_sign) < _rank(second, body_sign):
                _offer_owner(blobs, runs, kept[place], kept[later], state)
    return kept[: _merge_into_owners(blobs, kept[:count], state.polarity)]


@leaf
def _merge_into_owners(blobs: Array, kept: Array, polarity: int) -> int:
    """Moves the owners to the front of `kept`, and returns their number."""
    for index in kept:
        part = blobs[index]
        while blobs[part.owner].owner != part.owner:
            part.owner = blobs[part.owner].owner
    owners = 0
    for place in range(len(kept)):
        part = blobs[kept[place]]
        whole = blobs[part.owner]
        is_halo = part.sign != whole.sign and part.peak < HALO_SHARE * whole.peak
        if whole.sign == -polarity or is_halo:
            part.owner = REJECTED
        elif part.owner == kept[place]:
            kept[owners] = kept[place]
            owners += 1
        else:
            whole.left = min(whole.left, part.left)
            whole.top = min(whole.top, part.top)
            whole.right = max(whole.right, part.right)
            whole.bottom = max(whole.bottom, part.bottom)
            whole.strength = max(whole.strength, part.strength)
            whole.motion += part.motion
            whole.margins += part.margins
            if part.sign == whole.sign:
                whole.peak = max(whole.peak, part.peak)
            else:
                whole.opposite_peak = max(whole.opposite_peak, part.peak)
    return owners


@leaf
def keep_strongest(blobs: Array, owners: Array, limit: int) -> int:
    """Raises a bar on the strength until at most `limit` owners pass. Those move to the front; returns their number."""
    count = len(owners)
    if count <= limit:
        return count
    bar = 0.5
    while count > limit:
        bar *= BAR_STEP
        passing = 0
        for index in owners[:count]:
            if blobs[index].strength >= bar:
                owners[passing] = index
                passing += 1
        count = passing
    for blob in blobs:
        if blob.owner != REJECTED and blobs[blob.owner].strength < bar:
            blob.owner = REJECTED
    return count


@leaf
def learn_appearance(blobs: Array, owners: Array, state: Record, sigma: float) -> None:
    """Whether the animals' bodies are bright or dark, and whether they are so faint that smoothing would help."""
    for index in owners:
        blob = blobs[index]
        if blob.strength >= SURE_STRENGTH:
            bright = blob.peak if blob.sign > 0 else blob.opposite_peak
            dark = blob.opposite_peak if blob.sign > 0 else blob.peak
            state.bright_peaks += (bright - state.bright_peaks) / ANIMAL_MEMORY
            state.dark_peaks += (dark - state.dark_peaks) / ANIMAL_MEMORY
            is_faint = max(blob.peak, blob.opposite_peak) < FAINT_SIGMAS * sigma
            state.faint_share += (is_faint - state.faint_share) / FAINT_MEMORY
    many_faint = state.faint_share > SMOOTHING_SHARES[0 if state.smoothing else 1]
    state.smoothing = state.automatic and many_faint and state.filter_noise[FINE] < SMOOTHING_NOISE


@kernel
def moving_runs(runs: Array, blobs: Array, owners: Array, model: Model, state: Record) -> Array:
    """The runs of the animals that have lately changed by more than noise would, which the background must not learn.

    Wings stand still at the ends of each stroke, and a codec holds a distant bird still for many frames. So a blob
    only becomes scenery after as long a rest as the background remembers.
    """
    moving = np.zeros(len(blobs), np.bool_)
    for index in owners:
        blob = blobs[index]
        if blob.strength >= 1:
            cell = (blob.top + blob.bottom) // (2 * CELL_PX), (blob.left + blob.right) // (2 * CELL_PX)
            if has_changed(blob, state):
                model.moving_until[cell] = state.frames + state.memory_frames
            moving[index] = state.frames < model.moving_until[cell] or blob.margins == 0
    spared = np.empty(len(runs), runs.dtype)
    count = 0
    for run in runs:
        owner = blobs[run.blob].owner
        if owner != REJECTED and moving[owner]:
            spared[count] = run
            count += 1
    return spared[:count]
