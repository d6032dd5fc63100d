"""The Markov random field over roll and wing phase.

The cameras are calibrated, so the nodes of all views share one state, their image terms add, and the field is
a chain in time. It is solved exactly, online: a forward pass with each frame, and a backward pass over the lag.
Heading comes from the track, upside-down rolls are not in the grid, and states that the past rules out are
not scored.
"""

import numpy as np

from nodes.pose import image_term
from nodes.pose.image_term import ImageTerm
from nodes.pose.silhouette import BUILD, wing_corners, wing_shape
from nodes.shared.numerics.kernel import Record, leaf
from nodes.shared.numerics.lanes import LANES, Lanes, larger, largest, load, splat, store, total, where_above
from nodes.shared.tracking.rows import DIRECTIONS, LAG
from stream.config.rig import MAX_CAMERAS
from stream.messages import Array

# A grid of states is float32, with a row of ROLLS for each phase. It comes with a set of phases, a bit for each,
# that says which rows hold values. The other rows count as zero, and are neither cleared nor read.
PHASES, ROLLS = 24, 24
ALL_PHASES = (1 << PHASES) - 1
SPREAD_ROWS = PHASES + 2  # of a grid that `spread` writes to: the last two are scratch
ROLL_STEP = np.radians(6.0)
ROLL_GRID = ((np.arange(ROLLS) - (ROLLS - 1) / 2) * ROLL_STEP).astype(np.float32)
ROLL_COSINES, ROLL_SINES = np.cos(ROLL_GRID), np.sin(ROLL_GRID)
FORWARDS, BACKWARDS = 1, -1  # in time

TAPS = 7  # of the Gaussian step in phase
MIN_STEP_SIGMA = 0.4  # rows: a narrower Gaussian would round each step to a whole row
MAX_TAP_SIGMAS = 3.8  # A tap further out weighs under a thousandth of the peak, and is left out.
PRUNE = 3e-3  # of the likeliest state, below which one is not scored
UNSCORED = -1.0  # in place of the energy of such a state; a true energy is never negative
RETRY_EVERY, RETRY_CHANCE = 16, 1e-2  # frames between fresh chances for every roll, which let a wrong lock go
BANK_SIGMA, BANK_MEMORY_S = np.radians(18.0), 0.12  # roll about the bank of a coordinated turn, and for how long
ROLL_DIFFUSION = np.radians(28.0) ** 2  # rad^2/s
MAX_LEAK = 1 / 3  # With more, a roll would keep less than it gives to each neighbour.
MIN_EXPONENT = -40.0  # keeps products of likelihoods within the range of float32
MIN_MESSAGE = 1e-10  # added to the backward message, so that it never rules out every state
MODE_PHASES, MODE_ROLLS = 2, 3  # states on each side of the mode that are averaged

HISTORY = LAG + 1  # frames in an animal's rings. A frame's `entry` in them is frame % HISTORY.
ANIMAL = np.dtype(
    [
        ("serial", "i8"),  # of the track that holds this slot
        ("last", "i8"),  # the newest frame
        ("bank", "f8"),  # radians: the smoothed roll of a coordinated turn along the path
        ("misfit", "f8"),  # the running mean of the refinement's loss, from 0 to 1
        ("fits", "i8"),  # frames that were refined
        ("seen", "i8"),  # frames in a row, since the last gap
        ("frames", "i8", HISTORY),  # that each entry holds, or -1
        ("shift", "i8", HISTORY),  # rows by which the first tap advances the phase, from the frame before
        ("taps", "f4", (HISTORY, TAPS)),  # the chance of that step, and of each longer one
        ("scored", "i8", HISTORY),  # the set of phases of `belief` and `likelihood`
        ("belief", "f4", (HISTORY, PHASES, ROLLS)),  # given the frames up to this one
        ("likelihood", "f4", (HISTORY, PHASES, ROLLS)),  # of this frame alone, relative to the best state's
        ("outline", "f4", (HISTORY, MAX_CAMERAS, DIRECTIONS)),  # pixels: the measured reaches
        ("clarity", "f4", (HISTORY, MAX_CAMERAS)),  # of each view, from 0 to 1
        ("build", "f8", BUILD),
        ("information", "f8", (BUILD, BUILD)),  # the evidence on the build, as a Gaussian in information form
        ("information_vector", "f8", BUILD),
    ]
)


@leaf
def _holds(phases: int, phase: int) -> bool:
    return (phases >> phase) & 1 == 1


@leaf
def _row_top(grid: Array, phase: int) -> float:
    top = splat(0)
    for roll in range(0, ROLLS, LANES):
        top = larger(load(grid, phase * ROLLS + roll), top)
    return largest(top)


@leaf
def roll_leak(fps: float) -> float:
    """The share of a state's chance that diffuses to each neighbouring roll in a frame."""
    return min(ROLL_DIFFUSION / fps / ROLL_STEP**2 / 2, MAX_LEAK)


@leaf
def set_step(animal: Record, entry: int, turns: float, sigma_turns: float) -> None:
    """The time term: the phase advances by `turns`, give or take `sigma_turns`."""
    rows = turns * PHASES
    sigma_rows = max(sigma_turns * PHASES, MIN_STEP_SIGMA)
    animal.shift[entry] = int(np.rint(rows)) - TAPS // 2
    mass = 0.0
    for tap in range(TAPS):
        sigmas = (animal.shift[entry] + tap - rows) / sigma_rows
        if abs(sigmas) < MAX_TAP_SIGMAS:
            animal.taps[entry, tap] = np.exp(-0.5 * sigmas * sigmas)
        else:
            animal.taps[entry, tap] = 0.0
        mass += animal.taps[entry, tap]
    for tap in range(TAPS):
        animal.taps[entry, tap] /= mass


@leaf
def spread(source: Array, phases: int, target: Array, step: tuple[int, Array], direction: int, leak: float) -> int:
    """Carries a grid one frame FORWARDS or BACKWARDS, into `target`. Returns the phases that were reached.

    It is a convolution: along the phase with `step`, a shift and its taps, and along the roll with
    (leak, 1 - 2 leak, leak). Each row is first copied between zeros, so that its ends need no branch.
    """
    shift, taps = step
    padded = PHASES * ROLLS + LANES  # where that copy starts, in the scratch rows
    store(target, padded - LANES, 0)
    store(target, padded + ROLLS, 0)
    reached = 0
    for phase in range(PHASES):
        if not _holds(phases, phase):
            continue
        for roll in range(0, ROLLS, LANES):
            store(target, padded + roll, load(source, phase * ROLLS + roll))
        for tap in range(TAPS):
            if taps[tap] > 0:
                next_phase = (phase + direction * (shift + tap)) % PHASES
                for roll in range(0, ROLLS, LANES):
                    beside = load(target, padded + roll - 1) + load(target, padded + roll + 1)
                    blurred = load(target, padded + roll) * (1 - 2 * leak) + beside * leak
                    state = next_phase * ROLLS + roll
                    before = load(target, state) if _holds(reached, next_phase) else splat(0)
                    store(target, state, before + blurred * taps[tap])
                reached |= 1 << next_phase
    return reached


@leaf
def advance(animal: Record, entry: int, prior: Array, phases: int, image: ImageTerm, fps: float) -> None:
    """The forward step: belief = prior * exp(-energy), normalized.

    A state's energy is its image term, and a pull towards the turn's bank. Only likely states are scored.
    """
    top = 0.0
    for phase in range(PHASES):
        if _holds(phases, phase):
            top = max(top, _row_top(prior, phase))
    least_prior = PRUNE * top
    retry = 0.0
    if (animal.seen + animal.serial) % RETRY_EVERY == 0:  # The serial spreads this work over the frames.
        retry = RETRY_CHANCE
    image_weight = image_term.prepare(image.model, animal.build, image.lines)
    bank_weight = _bank_weight(animal, fps)

    energy = animal.likelihood[entry]
    lowest = np.inf
    scored = 0
    for phase in range(PHASES):
        row_top = _row_top(prior, phase) if _holds(phases, phase) else 0.0
        if row_top < least_prior:
            continue
        scored |= 1 << phase
        wing_shape(image.model, animal.build, phase / PHASES, image.shape)
        wing_corners(image.model, animal.build, image.shape, image.corners)
        for state in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
            store(prior, state, larger(load(prior, state), retry * row_top))
            store(energy, state, UNSCORED)
        for roll in range(ROLLS):
            if prior[phase, roll] >= least_prior:
                loss = image_term.score(image.corners, image.lines, ROLL_COSINES[roll], ROLL_SINES[roll])
                energy[phase, roll] = image_weight * loss + bank_weight * (ROLL_GRID[roll] - animal.bank) ** 2
                lowest = min(lowest, energy[phase, roll])
    animal.scored[entry] = scored
    animal.seen += 1
    _update_belief(animal, entry, prior, lowest)


@leaf
def _bank_weight(animal: Record, fps: float) -> float:
    """Energy per rad^2 of roll off the bank: a whole Gaussian at first, and then one in each BANK_MEMORY_S."""
    frames = 1.0
    if animal.seen > 0:
        frames = max(BANK_MEMORY_S * fps, 1.0)
    return 0.5 / BANK_SIGMA**2 / frames


@leaf
def _update_belief(animal: Record, entry: int, prior: Array, lowest_energy: float) -> None:
    """Turns the energies that the entry's `likelihood` holds into likelihoods, and applies Bayes' rule."""
    likelihood = animal.likelihood[entry]
    belief = animal.belief[entry]
    scored = animal.scored[entry]
    mass = 0.0
    for phase in range(PHASES):
        if _holds(scored, phase):
            for state in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
                energy = load(likelihood, state)
                relative = where_above(energy, UNSCORED / 2, _exp(lowest_energy - energy), 0)
                store(likelihood, state, relative)
                mass += total(relative * load(prior, state))
    for phase in range(PHASES):
        if _holds(scored, phase):
            for state in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
                store(belief, state, load(likelihood, state) * load(prior, state) * (1 / mass))


@leaf
def _exp(x: Lanes) -> Lanes:
    """(1 - x/32)^-32: exp(x) for x <= 0 within a few per cent where it matters, with a slightly heavier tail."""
    power = 1 / (1 - larger(x, MIN_EXPONENT) * (1 / 32))
    for _ in range(5):  # Five squarings give the 32nd power.
        power = power * power
    return power


@leaf
def best_state(animal: Record, frame: int, leak: float, message: Array, product: Array) -> tuple[float, float]:
    """Phase in turns and roll in radians at `frame`, given the frames since: the backward pass.

    `message` and `product` are scratch grids. The message is what the later frames say of each state.
    """
    newest = frame
    while newest < animal.last and animal.frames[(newest + 1) % HISTORY] == newest + 1:
        newest += 1
    reached = 0
    for later in range(newest, frame, -1):
        entry = later % HISTORY
        scored = animal.scored[entry]
        mass = _multiply(animal.likelihood[entry], scored, message, reached, product)
        _scale(product, scored, 1 / mass)
        step = (animal.shift[entry], animal.taps[entry])
        reached = spread(product, scored, message, step, BACKWARDS, leak)
    entry = frame % HISTORY
    _multiply(animal.belief[entry], animal.scored[entry], message, reached, product)
    return _mean_around_mode(product, animal.scored[entry])


@leaf
def _multiply(grid: Array, phases: int, message: Array, message_phases: int, product: Array) -> float:
    """Fills the `phases` of `product` with grid * message, and returns their sum."""
    mass = splat(0)
    for phase in range(PHASES):
        if _holds(phases, phase):
            for state in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
                support = load(message, state) if _holds(message_phases, phase) else splat(0)
                value = load(grid, state) * (support + MIN_MESSAGE)
                store(product, state, value)
                mass = mass + value
    return total(mass)


@leaf
def _scale(grid: Array, phases: int, factor: float) -> None:
    for phase in range(PHASES):
        if _holds(phases, phase):
            for state in range(phase * ROLLS, (phase + 1) * ROLLS, LANES):
                store(grid, state, load(grid, state) * factor)


@leaf
def _mode(posterior: Array, phases: int) -> tuple[int, int]:
    """The row and column of the likeliest state. A row is searched only if it holds a better one."""
    top = 0.0
    mode_phase = 0
    mode_roll = ROLLS // 2
    for phase in range(PHASES):
        if _holds(phases, phase) and _row_top(posterior, phase) > top:
            for roll in range(ROLLS):
                if posterior[phase, roll] > top:
                    top = posterior[phase, roll]
                    mode_phase = phase
                    mode_roll = roll
    return mode_phase, mode_roll


@leaf
def _mean_around_mode(posterior: Array, phases: int) -> tuple[float, float]:
    """Phase and roll. A mean lies between the states, and one taken near the mode is not drawn to a second peak."""
    mode_phase, mode_roll = _mode(posterior, phases)
    mass = 0.0
    offset_sum = 0.0
    roll_sum = 0.0
    for offset in range(-MODE_PHASES, MODE_PHASES + 1):
        phase = (mode_phase + offset) % PHASES
        if _holds(phases, phase):
            for roll in range(max(mode_roll - MODE_ROLLS, 0), min(mode_roll + MODE_ROLLS + 1, ROLLS)):
                chance = posterior[phase, roll]
                mass += chance
                offset_sum += chance * offset
                roll_sum += chance * ROLL_GRID[roll]
    turns = (mode_phase + offset_sum / mass) / PHASES
    return turns % 1.0, roll_sum / mass
