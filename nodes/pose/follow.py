"""Follows one animal from frame to frame, and notices when it has gone wrong, or stopped beating."""

import numpy as np

from nodes.pose import filtering
from nodes.pose.figure import FIGURE, OWN, PITCH, ROLL, YAW, evaluate, fill_axes, fill_waves, wrapped
from nodes.pose.image_term import bend_wing, energy, reaches_seen, score
from nodes.pose.linearize import MAX_SLANT, doubt_slanting, linearize, slant
from nodes.pose.search import search
from nodes.pose.state import HISTORY, PHASE, PHASES, RATE, Model
from nodes.pose.stroke import own_figure
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, load, store
from nodes.shared.tracking.rows import DIRECTIONS
from stream.messages import Array

MAX_ITERATIONS = 3
SMALL_STEP = 6.0  # squared standard deviations: after a smaller step, the equations would come out much the same
FIRST_TOLERANCE, FIRST_FITS = 2.0, 3.0  # times the noise, while an animal has had fewer clear frames than this
SEARCH_SIGMA = np.radians(10.0)  # of an angle that the search has given
SEARCH_RATE_STEPS = 1.5  # of its grid: the same for its wingbeat
FULL_REACHES = 2.0 * DIRECTIONS  # Two clear views make a clear frame.
MEMORY_FRAMES = 10.0  # of the running misfit and advantage
LOST_MISFIT = 0.22  # above the colony's mean
LOST_PHASE_SIGMA = 0.15  # turns
LOST_ROLL = np.radians(35.0)  # from the bank of its turn. Seen edge on, wings can be followed into the wrong roll.
LOST_RATE_SHARE = 0.12  # by which the filter's rate may differ from the wingbeat stage's
SEARCH_EVERY = 2 * HISTORY  # frames, at most
MIN_SEARCH_VIEWS = 2.0  # clear ones, in the whole ring
SURE_FITS, SURE_ADVANTAGE, SURE_ODDS = 10.0, 0.1, 6.0  # from which an animal is followed well
REST_FRAMES_A_BEAT = 9.0  # Half as many still give its second harmonic.
REST_CROWD = 40  # Resting costs about 0.2 degrees, which is worth saving only with more animals than this.
CLOSE_MISFIT = 0.25
MIRROR_ODDS = 1.0  # the log odds at which the mirror image takes over
MIRROR_FRAMES = 15.0  # clear ones, over which they gather
MIRROR_GAIN = 2.5  # on a frame's odds: most errors are the same for both images, so what differs says more
PRIOR_FREEDOM = 6.0  # degrees, of Student's distribution about the usual attitude
MAX_SIDESLIP = np.radians(25.0)  # from the path through the air
GLIDE_ODDS, RESUME_ODDS = 5.0, 2.0  # the log odds in one frame at which wings are taken to have stopped, and gone on
RESUME_TURNS = 0.12  # by which wings must have gone on, at least, to show it
GLIDE_WITHIN = 4.0  # frames after the wings passed the glide's shape


@leaf
def step(model: Model, animal: Record, views: Array, frame: int) -> None:
    """Takes a locked animal on to `frame`."""
    moment = animal.moments[frame % HISTORY]
    filtering.predict(model, animal, animal.moments[(frame - 1) % HISTORY], moment)
    if animal.gliding:
        animal.state[PHASE] -= animal.state[RATE + PHASE] / model.fps
    _fit(model, animal, moment, views[frame % HISTORY, : moment.views])


@leaf
def _fit(model: Model, animal: Record, moment: Record, seen: Array) -> None:
    work = model.work
    work.pixel_m = moment.pixel_m
    reaches = 0.0 if _may_rest(model, animal, moment.frame) else reaches_seen(seen)
    if reaches > 0 and _may_doubt(model, animal):
        _judge(model, animal, moment, seen, reaches)
    filtering.keep_prediction(animal, work)
    if reaches > 0:
        tolerance = FIRST_TOLERANCE if animal.fits < FIRST_FITS else 1.0
        has_rested = animal.closely_fitted == moment.frame - 2 and _is_fast(model, animal)
        for _ in range(MAX_ITERATIONS):
            own_figure(model.colony.cycle, animal.state, work)
            loss = linearize(model, seen, tolerance, OWN)
            if has_rested:
                _stand_for_two(work.normal)
            doubt_slanting(model, moment, OWN)
            if filtering.update(animal, work) < SMALL_STEP * (1 + has_rested):
                break
        if reaches >= DIRECTIONS and loss / reaches < CLOSE_MISFIT:
            animal.closely_fitted = moment.frame
        weight = min(reaches / FULL_REACHES, 1.0)
        animal.fits += weight
        animal.misfit += weight / min(animal.fits, MEMORY_FRAMES) * (loss / reaches - animal.misfit)
    filtering.remember(animal, moment, work.predicted)


@leaf
def _is_sure(animal: Record) -> bool:
    is_flapping = not animal.gliding and animal.advantage > SURE_ADVANTAGE
    beats_mirror = animal.mirror_prior < MIRROR_ODDS and animal.mirrored + animal.mirror_prior < -SURE_ODDS
    return is_flapping and animal.fits > SURE_FITS and beats_mirror


@leaf
def _is_fast(model: Model, animal: Record) -> bool:
    return model.fps > REST_FRAMES_A_BEAT * animal.state[RATE + PHASE]


@leaf
def _stand_for_two(normal: Array) -> None:
    for index in range(0, OWN * FIGURE, LANES):
        store(normal, index, load(normal, index) * 2)


@leaf
def _may_rest(model: Model, animal: Record, frame: int) -> bool:
    """A fast camera's frames repeat each other, so after a close fit the next frame adds next to nothing."""
    is_crowded = model.colony.posed > REST_CROWD
    return is_crowded and _is_fast(model, animal) and animal.closely_fitted == frame - 1 and _is_sure(animal)


@leaf
def _may_doubt(model: Model, animal: Record) -> bool:
    """An animal that is followed well is judged only once a beat, where a glide could begin."""
    since_glide = (animal.state[PHASE] - model.colony.glide_phase) % 1.0
    is_due = 1 < since_glide * model.fps / animal.state[RATE + PHASE] < GLIDE_WITHIN
    return is_due or not _is_sure(animal)


@leaf
def _judge(model: Model, animal: Record, moment: Record, seen: Array, reaches: float) -> None:
    """Sets the prediction against two rivals: its mirror image, and wings that do the other of beating and gliding."""
    work = model.work
    state = animal.state
    own_figure(model.colony.cycle, state, work)
    bend_wing(model, work.figure)
    mirrored = _mirror(state, moment.gaze, work.axes)
    fill_axes(mirrored[ROLL], mirrored[PITCH], mirrored[YAW], work.axes)
    mirrored_loss = score(model, work.figure, seen, 1.0)
    fill_axes(state[ROLL], state[PITCH], state[YAW], work.axes)
    loss = score(model, work.figure, seen, 1.0)
    weight = min(reaches / FULL_REACHES, 1.0)
    animal.mirrored += MIRROR_GAIN * energy(loss - mirrored_loss) - weight / MIRROR_FRAMES * animal.mirrored
    animal.mirror_prior = 0.0
    for angle in (ROLL, PITCH, YAW):
        sigma = filtering.spread(model.colony, angle)
        own = PRIOR_FREEDOM + (wrapped(state[angle] - moment.usual[angle]) / sigma) ** 2
        other = PRIOR_FREEDOM + (wrapped(mirrored[angle] - moment.usual[angle]) / sigma) ** 2
        animal.mirror_prior += (PRIOR_FREEDOM + 1) / 2 * np.log(own / other)
    most_sideslip = MAX_SIDESLIP + model.colony.heading_error
    if abs(wrapped(mirrored[YAW] - moment.usual[YAW])) > max(
        most_sideslip, abs(wrapped(state[YAW] - moment.usual[YAW]))
    ):
        animal.mirrored = min(animal.mirrored, -SURE_ODDS - animal.mirror_prior)  # It would be flying backwards.

    advance = state[RATE + PHASE] / model.fps
    rival_phase = state[PHASE] + max(advance, RESUME_TURNS) if animal.gliding else model.colony.glide_phase
    fill_waves(rival_phase, work.waves)
    evaluate(model.colony.cycle, work.waves, work.other, work.slope)
    bend_wing(model, work.other)
    excess = score(model, work.other, seen, 1.0) - loss
    animal.advantage += weight / min(animal.fits + weight, MEMORY_FRAMES) * (excess / reaches - animal.advantage)
    has_just_passed = (state[PHASE] - rival_phase) % 1.0 < GLIDE_WITHIN * advance
    if -energy(excess) > (RESUME_ODDS if animal.gliding else GLIDE_ODDS if has_just_passed else np.inf):
        animal.gliding = 1 - animal.gliding
        state[PHASE] = rival_phase
        rate_sigma = np.sqrt(animal.covariance[RATE + PHASE, RATE + PHASE])
        filtering.reset_angle(model, animal, PHASE, advance / 2, rate_sigma)
        moment.smoother[PHASE] = 0


@leaf
def _mirror(state: Array, gaze: Array, axes: Array) -> tuple[float, float, float]:
    """The attitude with near and far exchanged, which a single view cannot tell from the true one."""
    fill_axes(state[ROLL], state[PITCH], state[YAW], axes)
    squared = gaze[0] ** 2 + gaze[1] ** 2 + gaze[2] ** 2
    for column in range(3):
        along = 2 * (gaze[0] * axes[0, column] + gaze[1] * axes[1, column] + gaze[2] * axes[2, column]) / squared
        for axis in range(3):
            axes[axis, column] -= along * gaze[axis]
    pitch = np.arctan2(axes[2, 0], np.hypot(axes[0, 0], axes[1, 0]))
    return np.arctan2(-axes[2, 1], axes[2, 2]), pitch, np.arctan2(axes[1, 0], axes[0, 0])


@leaf
def lock(model: Model, animal: Record, views: Array, first: int) -> None:
    """Before the row of the frame `first` is given: starts again there if need be, and follows to the newest frame."""
    moment = animal.moments[first % HISTORY]
    if (not animal.locked or _is_lost(model, animal)) and _may_search(animal, views, first):
        _start_from_search(model, animal, views, first)
    elif animal.locked and moment.views and animal.mirrored + animal.mirror_prior > MIRROR_ODDS:
        _start_from_mirror(model, animal, moment)
    else:
        return
    usual = filtering.usual_attitude(model, animal, first)
    for angle in (ROLL, PITCH, YAW):
        moment.usual[angle] = usual[angle]
        sigma = SEARCH_SIGMA if angle == ROLL else filtering.spread(model.colony, angle)
        if abs(slant(moment, usual[YAW])) <= MAX_SLANT:
            sigma = min(sigma, SEARCH_SIGMA)
        filtering.reset_angle(model, animal, angle, sigma, 0.0)
    animal.locked = 1
    animal.mirrored = 0.0
    _fit(model, animal, moment, views[first % HISTORY, : moment.views])
    for frame in range(first + 1, animal.last + 1):
        step(model, animal, views, frame)


@leaf
def _start_from_search(model: Model, animal: Record, views: Array, first: int) -> None:
    found = search(model, animal, views, first)
    state = animal.state
    filtering.reset_build(animal)
    _, state[PITCH], yaw = filtering.usual_attitude(model, animal, first)
    state[ROLL] = found.roll
    state[YAW] = yaw + found.yaw
    state[PHASE] = found.phase
    state[RATE + PHASE] = found.wingbeat_hz or model.colony.wingbeat_hz
    filtering.reset_angle(model, animal, PHASE, 1 / PHASES, SEARCH_RATE_STEPS * model.fps / PHASES / HISTORY)
    animal.gliding = found.wingbeat_hz == 0
    animal.searched = animal.last
    animal.fits = 0.0


@leaf
def _start_from_mirror(model: Model, animal: Record, moment: Record) -> None:
    state = animal.state
    state[ROLL], state[PITCH], state[YAW] = _mirror(moment.state, moment.gaze, model.work.axes)
    state[RATE : RATE + PHASE] = 0
    state[PHASE] = moment.state[PHASE]
    animal.gliding = moment.gliding


@leaf
def _is_lost(model: Model, animal: Record) -> bool:
    is_off_beat = not animal.gliding and abs(animal.state[RATE + PHASE] / animal.hint_hz - 1) > LOST_RATE_SHARE
    is_vague = animal.covariance[PHASE, PHASE] > LOST_PHASE_SIGMA**2
    usual_roll = animal.moments[animal.last % HISTORY].usual[ROLL]
    is_askew = abs(wrapped(animal.state[ROLL] - usual_roll)) > LOST_ROLL
    return (
        is_off_beat
        or is_vague
        or is_askew
        or animal.advantage < 0
        or not animal.misfit < model.colony.misfit + LOST_MISFIT
    )


@leaf
def _may_search(animal: Record, views: Array, first: int) -> bool:
    if animal.locked and animal.last < animal.searched + SEARCH_EVERY:
        return False
    reaches = 0.0
    for frame in range(first, animal.last + 1):
        reaches += reaches_seen(views[frame % HISTORY, : animal.moments[frame % HISTORY].views])
    return reaches >= MIN_SEARCH_VIEWS * DIRECTIONS
