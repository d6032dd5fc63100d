"""The Markov random field over roll and wing phase.

The cameras are calibrated, so the nodes of all views share one state, their image terms add, and the field is
a chain in time. It is solved exactly, online: a forward pass with each frame, and a backward pass over the lag.
Heading comes from the track, upside-down rolls are not in the grid, and states that the past rules out are
not scored.
"""

import numpy as np

from nodes.pose.silhouette import BLUR, BUILD, OUTLIER_SIGMAS, SIZE, Template, body_reach, wing_corners, wing_shape
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, Lanes, larger, largest, load, splat, store, total, where_above
from nodes.shared.tracking.rows import DIRECTIONS, LAG
from stream.config.rig import MAX_CAMERAS
from stream.messages import Array

PHASES, ROLLS = 24, 24
ROLL_STEP = np.radians(6.0)
ROLL_GRID = ((np.arange(ROLLS) - (ROLLS - 1) / 2) * ROLL_STEP).astype(np.float32)
ROLL_COSINES, ROLL_SINES = np.cos(ROLL_GRID), np.sin(ROLL_GRID)
HISTORY = LAG + 1
TAPS = 7  # of the step in phase
ANIMAL = np.dtype(
    [
        ("serial", "i8"),
        ("last", "i8"),
        ("bank", "f8"),
        ("misfit", "f8"),
        ("fits", "i8"),
        ("seen", "i8"),
        ("frames", "i8", HISTORY),
        ("shift", "i8", HISTORY),
        ("taps", "f4", (HISTORY, TAPS)),
        ("scored", "i8", HISTORY),  # a bit for each phase
        ("belief", "f4", (HISTORY, PHASES, ROLLS)),
        ("likelihood", "f4", (HISTORY, PHASES, ROLLS)),
        ("outline", "f4", (HISTORY, MAX_CAMERAS, DIRECTIONS)),
        ("clarity", "f4", (HISTORY, MAX_CAMERAS)),
        ("build", "f8", BUILD),
        ("information", "f8", (BUILD, BUILD)),
        ("pull", "f8", BUILD),
    ]
)
INDEPENDENT = 9.0  # reaches' worth of evidence in a frame: neighbouring directions and views repeat each other
PRUNE = 3e-3  # of the likeliest state, below which one is not scored
RETRY_EVERY, RETRY_CHANCE = 16, 1e-2  # frames between fresh chances for every roll, which let a wrong lock go
BANK_SIGMA, BANK_MEMORY_S = np.radians(18.0), 0.12  # roll about the bank of a coordinated turn, and for how long
ROLL_DIFFUSION = np.radians(28.0) ** 2  # rad^2/s


@leaf
def set_step(animal: Record, k: int, turns: float, sigma: float) -> None:
    """The time term: the phase advances by `turns`, give or take `sigma`."""
    bins, sigma = turns * PHASES, max(sigma * PHASES, 0.4)
    animal.shift[k], mass = int(np.rint(bins)) - TAPS // 2, 0.0
    for tap in range(TAPS):
        away = (animal.shift[k] + tap - bins) / sigma
        animal.taps[k, tap] = np.exp(-0.5 * away * away) if abs(away) < 3.8 else 0.0
        mass += animal.taps[k, tap]
    for tap in range(TAPS):
        animal.taps[k, tap] /= mass


@leaf
def spread(source: Array, sources: int, target: Array, shift: int, taps: Array, direction: int, leak: float) -> int:
    """Carries the phases `sources` (a bit each) one frame forwards (`direction` 1) or backwards (-1).

    Returns the phases that were reached; the other rows of `target` are left as they were. Its last two rows
    are scratch.
    """
    reached, padded = 0, PHASES * ROLLS + LANES
    store(target, padded - LANES, 0)
    store(target, padded + ROLLS, 0)
    for phase in range(PHASES):
        if not sources >> phase & 1:
            continue
        for r in range(0, ROLLS, LANES):
            store(target, padded + r, load(source, phase * ROLLS + r))
        for tap in range(TAPS):
            if taps[tap] > 0:
                to = (phase + direction * (shift + tap)) % PHASES
                for r in range(0, ROLLS, LANES):
                    beside = load(target, padded + r - 1) + load(target, padded + r + 1)
                    blurred = load(target, padded + r) * (1 - 2 * leak) + beside * leak
                    before = load(target, to * ROLLS + r) if reached >> to & 1 else splat(0)
                    store(target, to * ROLLS + r, before + blurred * taps[tap])
                reached |= 1 << to
    return reached


@leaf
def score(corners: Array, lines: Array, count: int, roll: int) -> float:
    """The image term of one state: the sum over sightlines of the Geman-McClure loss of the reach's error.

    Row 6 of `lines` is the body's reach, and row 7 the measured reach less the blur, both for unit size.
    """
    row, energy, cosine, sine = lines.shape[1], splat(0), ROLL_COSINES[roll], ROLL_SINES[roll]
    for n in range(0, count, LANES):
        forward, level_left, level_up = load(lines, n), load(lines, row + n), load(lines, 2 * row + n)
        left, up = level_left * cosine + level_up * sine, level_up * cosine - level_left * sine
        left, reach = larger(left, 0 - left), load(lines, 6 * row + n)
        for i in range(len(corners)):
            reach = larger(forward * corners[i, 0] + left * corners[i, 1] + up * corners[i, 2], reach)
        error = reach - load(lines, 7 * row + n)
        error2 = error * error * load(lines, 4 * row + n)
        energy = energy + load(lines, 5 * row + n) * error2 / (error2 + OUTLIER_SIGMAS**2)
    return OUTLIER_SIGMAS**2 * total(energy)


@leaf
def _exp(x: Lanes) -> Lanes:
    """(1 - x/32)^-32: exp(x) for x <= 0 within a few per cent where it matters, with a slightly heavier tail."""
    y = 1 / (1 - larger(x, -40.0) * (1 / 32))
    for _ in range(5):
        y = y * y
    return y


@leaf
def _row_top(states: Array, phase: int) -> float:
    top = splat(0)
    for i in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
        top = larger(load(states, i), top)
    return largest(top)


@leaf
def _prepare(model: Template, build: Array, lines: Array, count: int) -> float:
    """Fills the last two rows of `lines` for `score`, and returns the weight of its energy."""
    size, weight = 1 + build[SIZE], 0.0
    for n in range(-(-count // LANES) * LANES):
        lines[6, n] = body_reach(model, build, lines[0, n], lines[1, n], lines[2, n])
        lines[7, n], weight = (lines[3, n] - build[BLUR]) / size, weight + lines[5, n]
    return 0.5 * INDEPENDENT * size * size / max(weight, 2.0 * DIRECTIONS)


@leaf
def advance(
    animal: Record,
    k: int,
    prior: Array,
    phases: int,
    model: Template,
    lines: Array,
    count: int,
    fps: float,
    corners: Array,
    shape: Array,
) -> None:
    """Multiplies the `phases` of `prior` by this frame's image term and the pull towards the turn's bank."""
    belief, likelihood, temper = animal.belief[k], animal.likelihood[k], _prepare(model, animal.build, lines, count)
    pull = 0.5 / BANK_SIGMA**2 / max(BANK_MEMORY_S * fps if animal.seen else 1.0, 1.0)
    retry = RETRY_CHANCE * ((animal.seen + animal.serial) % RETRY_EVERY == 0)
    top, lowest, scored, mass = 0.0, np.inf, 0, 0.0
    for phase in range(PHASES):
        top = max(top, _row_top(prior, phase) if phases >> phase & 1 else 0.0)
    for phase in range(PHASES):
        best = _row_top(prior, phase) if phases >> phase & 1 else 0.0
        if best < PRUNE * top:
            continue
        scored |= 1 << phase
        wing_shape(model, animal.build, phase / PHASES, shape)
        wing_corners(model, animal.build, shape, corners)
        for i in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
            store(prior, i, larger(load(prior, i), retry * best))
            store(likelihood, i, -1)
        for r in range(ROLLS):
            if prior[phase, r] >= PRUNE * top:
                likelihood[phase, r] = (
                    temper * score(corners, lines, count, r) + pull * (ROLL_GRID[r] - animal.bank) ** 2
                )
                lowest = min(lowest, likelihood[phase, r])
    for phase in range(PHASES):
        for i in range(phase * ROLLS, (phase + (scored >> phase & 1)) * ROLLS, LANES):
            value = where_above(load(likelihood, i), -0.5, _exp(lowest - load(likelihood, i)), 0)
            store(likelihood, i, value)
            mass += total(value * load(prior, i))
    for phase in range(PHASES):
        for i in range(phase * ROLLS, (phase + (scored >> phase & 1)) * ROLLS, LANES):
            store(belief, i, load(likelihood, i) * load(prior, i) * (1 / mass))
    animal.scored[k], animal.seen = scored, animal.seen + 1


@leaf
def best_state(animal: Record, frame: int, leak: float, ahead: Array, weighed: Array) -> tuple[float, float]:
    """Phase and roll at `frame`, given the frames since: the posterior's mean around its mode, so between states."""
    newest, reached = frame, 0
    while newest < animal.last and animal.frames[(newest + 1) % HISTORY] == newest + 1:
        newest += 1
    for later in range(newest, frame - 1, -1):
        j, mass = later % HISTORY, splat(0)
        own = animal.likelihood[j] if later > frame else animal.belief[j]
        for phase in range(PHASES):
            for i in range(phase * ROLLS, (phase + (animal.scored[j] >> phase & 1)) * ROLLS, LANES):
                value = load(own, i) * ((load(ahead, i) if reached >> phase & 1 else splat(0)) + 1e-10)
                store(weighed, i, value)
                mass = mass + value
        if later > frame:
            for phase in range(PHASES):
                for i in range(phase * ROLLS, (phase + (animal.scored[j] >> phase & 1)) * ROLLS, LANES):
                    store(weighed, i, load(weighed, i) * (1 / total(mass)))
            reached = spread(weighed, animal.scored[j], ahead, animal.shift[j], animal.taps[j], -1, leak)
    return _around_mode(weighed, animal.scored[frame % HISTORY])


@leaf
def _around_mode(posterior: Array, phases: int) -> tuple[float, float]:
    top, mode, mode_roll = 0.0, 0, ROLLS // 2
    for phase in range(PHASES):
        for r in range(ROLLS if phases >> phase & 1 and _row_top(posterior, phase) > top else 0):
            if posterior[phase, r] > top:
                top, mode, mode_roll = posterior[phase, r], phase, r
    mass = mean_phase = mean_roll = 0.0
    for step in range(-2, 3):
        phase = (mode + step) % PHASES
        for r in range(max(mode_roll - 3, 0), min(mode_roll + 4, ROLLS) if phases >> phase & 1 else 0):
            value = posterior[phase, r]
            mass, mean_phase, mean_roll = mass + value, mean_phase + value * step, mean_roll + value * ROLL_GRID[r]
    return (mode + mean_phase / mass) / PHASES % 1.0, mean_roll / mass
