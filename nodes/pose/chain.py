"""The Markov random field over roll and wing phase.

The cameras are calibrated, so the nodes of all views share one state, their image terms add, and the field is
a chain in time. It is solved exactly, online: a forward pass with each frame, and a backward pass over the lag.
Heading comes from the track, upside-down rolls are not in the grid, and phases that the past rules out are
not scored.
"""

import numpy as np

from nodes.kernel import Record, kernel
from nodes.pose.silhouette import BLUR, BUILD, OUTLIER_SIGMAS, SIZE, Template, body_reach, wing_corners, wing_shape
from nodes.rows import DIRECTIONS, LAG
from stream.messages import Array
from stream.rig import MAX_CAMERAS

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
PRUNE = 2e-3  # of the likeliest phase, below which one is not scored
RESTART = 1e-7  # the chance of a jump to any roll, which lets a wrong lock go
BANK_SIGMA, BANK_MEMORY_S = np.radians(18.0), 0.12  # roll about the bank of a coordinated turn, and for how long
ROLL_DIFFUSION = np.radians(28.0) ** 2  # rad^2/s


@kernel
def set_step(animal: Record, k: int, turns: float, sigma: float) -> None:
    """The time term: the phase advances by `turns`, give or take `sigma`."""
    bins, sigma = turns * PHASES, max(sigma * PHASES, 0.4)
    animal.shift[k], total = int(np.rint(bins)) - TAPS // 2, 0.0
    for tap in range(TAPS):
        animal.taps[k, tap] = np.exp(-0.5 * ((animal.shift[k] + tap - bins) / sigma) ** 2) + 1e-4
        total += animal.taps[k, tap]
    for tap in range(TAPS):
        animal.taps[k, tap] /= total


@kernel
def spread(source: Array, sources: int, target: Array, shift: int, taps: Array, direction: int, leak: float) -> None:
    """Carries the phases `sources` (a bit each) one frame forwards (`direction` 1) or backwards (-1)."""
    target[:] = 0
    side, middle = np.float32(leak), np.float32(1 - 2 * leak)
    for phase in range(PHASES):
        if sources >> phase & 1:
            row, blurred = source[phase], target[PHASES]
            for r in range(1, ROLLS - 1):
                blurred[r] = middle * row[r] + side * (row[r - 1] + row[r + 1])
            blurred[0], blurred[ROLLS - 1] = middle * row[0] + side * row[1], middle * row[-1] + side * row[-2]
            for tap in range(TAPS):
                to, weight = np.uint64((phase + direction * (shift + tap)) % PHASES), taps[tap]
                for r in range(ROLLS):
                    target[to, r] += weight * target[PHASES, r]


@kernel
def roll_lines(model: Template, build: Array, lines: Array, count: int, rolled: Array) -> None:
    """Turns the sightlines by every roll. The rows of `rolled` are laid flat, so that scoring is one long loop."""
    size = np.float32(1 + build[SIZE])
    for n in range(count):
        forward, left, up = size * lines[0, n], size * lines[1, n], size * lines[2, n]
        body, reach = np.float32(body_reach(model, build, forward, left, up)), lines[3, n] - np.float32(build[BLUR])
        for r in range(ROLLS):
            i = np.uint64(n * ROLLS + r)
            rolled[0, i], rolled[3, i], rolled[4, i] = forward, body, reach
            rolled[1, i] = abs(left * ROLL_COSINES[r] + up * ROLL_SINES[r])
            rolled[2, i] = up * ROLL_COSINES[r] - left * ROLL_SINES[r]


@kernel
def score_phase(points: Array, lines: Array, count: int, rolled: Array, reach: Array, energy: Array) -> None:
    """`energy` of each roll: the sum over sightlines of the Geman-McClure loss of the reach's error."""
    forward, left, up, body, measured = rolled[0], rolled[1], rolled[2], rolled[3], rolled[4]
    for i in range(count * ROLLS):
        reach[i] = body[i]
    for corner in range(len(points)):
        x, y, z = np.float32(points[corner, 0]), np.float32(points[corner, 1]), np.float32(points[corner, 2])
        for i in range(count * ROLLS):
            along = forward[i] * x + left[i] * y + up[i] * z
            reach[i] = along if along > reach[i] else reach[i]
    for i in range(count * ROLLS):
        reach[i] = (reach[i] - measured[i]) ** 2
    energy[:] = 0
    scale = np.float32(OUTLIER_SIGMAS**2)
    for n in range(count):
        limit, weight = scale / lines[4, n], scale * lines[5, n]
        for r in range(ROLLS):
            error2 = reach[np.uint64(n * ROLLS + r)]
            energy[r] += weight * error2 / (limit + error2)


@kernel
def _exp(x: float) -> float:
    """exp(x) for x <= 0, within a few per cent where it matters, in operations that vectorize."""
    y = np.float32(1) / (np.float32(1) - max(x, np.float32(-40)) * np.float32(1 / 32))
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@kernel
def advance(
    animal: Record,
    k: int,
    prior: Array,
    model: Template,
    lines: Array,
    count: int,
    fps: float,
    work: Array,
    points: Array,
    shape: Array,
) -> None:
    """Multiplies `prior` by this frame's image term and the pull towards the turn's bank."""
    belief, likelihood, masses = animal.belief[k], animal.likelihood[k], work[6]
    top = total = np.float32(0)
    for phase in range(PHASES):
        masses[phase] = prior[phase].sum()
        top = max(top, masses[phase])
    roll_lines(model, animal.build, lines, count, work)
    animal.scored[k], lowest, weight = 0, np.float32(np.inf), 1e-9
    for n in range(count):
        weight += lines[5, n]
    temper = np.float32(0.5 * INDEPENDENT / max(weight, 2.0 * DIRECTIONS))
    pull = np.float32(0.5 / BANK_SIGMA**2 / max(BANK_MEMORY_S * fps if animal.seen else 1.0, 1.0))
    for phase in range(PHASES):
        if masses[phase] >= PRUNE * top:
            animal.scored[k] |= 1 << phase
            wing_shape(model, animal.build, phase / PHASES, shape)
            wing_corners(model, animal.build, shape, points)
            energy = likelihood[phase]
            score_phase(points, lines, count, work, work[5], energy)
            for r in range(ROLLS):
                energy[r] = temper * energy[r] + pull * (ROLL_GRID[r] - np.float32(animal.bank)) ** 2
            lowest = min(lowest, energy.min())
    for phase in range(PHASES):
        if animal.scored[k] >> phase & 1:
            floor = np.float32(RESTART) * masses[phase]
            for r in range(ROLLS):
                likelihood[phase, r] = _exp(lowest - likelihood[phase, r])
                belief[phase, r] = likelihood[phase, r] * (prior[phase, r] + floor)
                total += belief[phase, r]
    for phase in range(PHASES):
        scale = np.float32(1) / total if animal.scored[k] >> phase & 1 else np.float32(0)
        for r in range(ROLLS):
            belief[phase, r] *= scale
    animal.seen += 1


@kernel
def best_state(animal: Record, frame: int, leak: float, ahead: Array, behind: Array) -> tuple[float, float]:
    """Phase and roll at `frame`, given the frames since: the posterior's mean around its mode, so between states."""
    k, newest = frame % HISTORY, frame
    while newest < animal.last and animal.frames[(newest + 1) % HISTORY] == newest + 1:
        newest += 1
    ahead[:] = 1
    for later in range(newest, frame, -1):
        j, total = later % HISTORY, np.float32(1e-30)
        for phase in range(PHASES):
            if animal.scored[j] >> phase & 1:
                for r in range(ROLLS):
                    behind[phase, r] = (ahead[phase, r] + np.float32(1e-12)) * animal.likelihood[j, phase, r]
                    total += behind[phase, r]
        spread(behind, animal.scored[j], ahead, animal.shift[j], animal.taps[j] / total, -1, leak)
    top, mode, mode_roll = 0.0, 0, ROLLS // 2
    for phase in range(PHASES):
        for r in range(ROLLS if animal.scored[k] >> phase & 1 else 0):
            value = animal.belief[k, phase, r] * (ahead[phase, r] + np.float32(1e-12))
            if value > top:
                top, mode, mode_roll = value, phase, r
    mass = mean_phase = mean_roll = 0.0
    for step in range(-2, 3):
        phase = (mode + step) % PHASES
        for r in range(max(mode_roll - 3, 0), min(mode_roll + 4, ROLLS)):
            value = animal.belief[k, phase, r] * (ahead[phase, r] + 1e-12)
            mass, mean_phase, mean_roll = mass + value, mean_phase + value * step, mean_roll + value * ROLL_GRID[r]
    return (mode + mean_phase / mass) / PHASES % 1.0, mean_roll / mass
