"""Trains the part model: whitened-HOG templates, a tree, discovered parts, and a prior on shape. It needs no torch."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from nodes.landmarks import crops
from nodes.landmarks.parts import features, shape
from nodes.landmarks.parts.finder import ARRAYS, Parts
from stream.messages import Array
from tools.shared.wording import progress
from tools.train.samples import Samples

MIN_VIEWS = 800  # variations of the labelled crops
MAX_VIEWS = 2800
ZOOM = 0.07  # the most by which a view is resized, as a logarithm
TURNS = 24  # angles at which a crop is tried, for animals of any heading
TILTS = np.radians([-15, 0, 15])  # and those for animals that keep one
TURNED_CLUSTERS = 4  # of poses, for animals that were turned to one heading
UPRIGHT_CLUSTERS = 14  # and for the others
KMEANS_STEPS = 12
MIN_TEMPLATE_VIEWS = 5  # A cluster with fewer labels of a part takes its template from all views.
LEAST_LIMB_VARIANCE = 0.3  # in square cells; added so that no limb is rigid
PATCHES_A_VIEW = 14  # on and around the animal, among which parts are discovered
BACKGROUND_PATCHES = 8  # from anywhere in each view, for whitening
LOCATOR_BACKGROUND_PATCHES = 12  # the same for the locator
LOOK_AXES = 32  # principal axes of the patches' features, along which they are clustered
DISCOVERED = 96  # clusters of patches
MIN_DISCOVERED_PATCHES = 10  # in a cluster that becomes a part
VOTERS = 36  # discovered parts that vote for each landmark
SHRINKAGE = 0.15  # of the features' mean variance, added before whitening
TEMPER = 0.35  # Parts overlap, so their evidence is not independent.
ROUNDS = 3  # of weighing the votes
RIDGE = 0.003  # the penalty on a vote's weight, for each example
NEWTON_STEPS = 9  # of each logistic regression
NUDGED = 4  # cells near each label that teach the last step
NUDGE_SIGMA_CELLS = 0.8  # how far off they lie
NUDGE_RIDGE = 0.003  # the penalty of that regression, for each example
SHAPE_VIEWS = 200  # the most wholly labelled views from which the prior on shape is learnt
MIN_SHAPE_VIEWS = 11  # With fewer, it stays broad.
SHAPE_WEIGHTS = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0)  # that are tried
JUDGED = 160  # crops on which the shape's weight is chosen


class Whitener:
    """Linear discriminant analysis against one model of the background, which makes a template from a mean."""

    def __init__(self, background: Array) -> None:
        self._mean = background.mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(background, rowvar=False))
        self._matrix = (axes / np.sqrt(variances + SHRINKAGE * variances.mean())).astype(np.float32)

    def whitened(self, windows: Array) -> Array:
        return (windows - self._mean) @ self._matrix

    def template(self, windows: Array) -> Array:
        """Its response to the background has mean 0 and deviation about 1."""
        way = self.whitened(windows).mean(axis=0)
        weights = self._matrix @ way / (np.linalg.norm(way) + 1e-9)
        return np.append(weights, -weights @ self._mean)


def _clustered(values: Array, count: int, random: np.random.Generator) -> Array:
    with warnings.catch_warnings(action="ignore"):  # An empty cluster is dropped.
        labels = kmeans2(values, min(count, len(values)), KMEANS_STEPS, minit="points", seed=random)[1]
    return np.unique(labels, return_inverse=True)[1]


def _headings(points: Array) -> Array:
    """The angle by which each labelled pose is turned from their mean."""
    shapes = points[..., 0] + 1j * points[..., 1]
    shapes = np.nan_to_num(shapes - np.nanmean(shapes, axis=1, keepdims=True))
    mean = shapes[np.count_nonzero(shapes, axis=1).argmax()]
    for _ in range(3):
        angles = np.angle(shapes @ mean.conj())
        mean = (shapes * np.exp(-1j * angles)[:, None]).mean(axis=0)
    return angles


def _views(samples: Samples, taught: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Varied crops, turned to one heading as nearly as the search will, and their landmarks in cells."""
    chosen = np.resize(random.permutation(taught), int(np.clip(2 * len(taught), MIN_VIEWS, MAX_VIEWS)))
    flips = np.where((random.random(len(chosen)) < 0.5) & bool(samples.mirror), -1, 1)
    points = samples.points[chosen]
    points[flips < 0] = points[flips < 0][:, samples.mirror or slice(None)] * (-1, 1)
    angles = random.uniform(-1, 1, len(chosen)) * np.pi / TURNS
    if samples.any_heading:
        angles += _headings(points)
    views = []
    for n, flip, angle in zip(chosen, flips, angles, strict=True):
        matrix = features.turning(1, angle)[:, :2] * (flip, 1) * np.exp(random.uniform(-ZOOM, ZOOM))
        views.append(
            samples.turned(n, matrix, samples.centres[n] + random.uniform(-0.5, 0.5, 2) * samples.shift * samples.side)
        )
    return np.array([crops.standardized(crop) for crop, _ in views]), features.to_cells(np.array([p for _, p in views]))


def _at(grid: Array, cells: Array) -> Array:
    x, y = np.clip(np.rint(np.nan_to_num(cells)), 0, np.array(grid.shape[1::-1]) - 1).astype(int).T
    return grid[y, x]


def _tree(cells: Array) -> tuple[Array, Array]:
    """Neighbours are the landmarks that lie nearest, and the root is the most central."""
    apart = (
        np.ma.masked_invalid(np.linalg.norm(cells[:, None] - cells[:, :, None], axis=3)).mean(axis=0).filled(1e3) + 1e-3
    )
    order, parents = breadth_first_order(minimum_spanning_tree(apart), apart.sum(axis=1).argmin(), directed=False)
    return order.astype(np.int64), np.array([-1, *(list(order).index(parents[k]) for k in order[1:])])


def _mixture(
    cells: Array, own: Array, parents: Array, count: int, white: Whitener, random: np.random.Generator
) -> list[Array]:
    """Templates, offsets and stiffness for each cluster of poses."""
    centred = cells - np.nanmean(cells, axis=1, keepdims=True)
    filled = np.where(np.isnan(centred), np.nanmean(centred, axis=0), centred)
    labels = _clustered(filled.reshape(len(cells), -1), count, random)
    known = np.isfinite(cells[..., 0])
    placed = filled + np.nanmean(cells, axis=1, keepdims=True)
    limbs = placed - np.where(parents[:, None] < 0, 0, placed[:, parents])
    clusters = []
    for members in (labels == label for label in np.unique(labels)):
        taught = [
            known[:, k] & (members | ((known[:, k] & members).sum() < MIN_TEMPLATE_VIEWS)) for k in range(len(parents))
        ]
        templates = [white.template(own[chosen, k]) for k, chosen in enumerate(taught)]
        clusters.append(
            (templates, limbs[members].mean(axis=0), 0.5 / (limbs[members].var(axis=0) + LEAST_LIMB_VARIANCE))
        )
    return [np.array(part) for part in zip(*clusters, strict=True)]


def _discover(
    patches: Array, towards: Array, white: Whitener, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Clusters patches by look and rough place. Each landmark keeps the clusters that agree best on where it is."""
    looks = white.whitened(patches)
    looks = looks @ np.linalg.eigh(looks.T @ looks)[1][:, -LOOK_AXES:]
    places = np.nanmean(towards, axis=1)
    labels = _clustered(
        np.hstack([looks / looks.std() / np.sqrt(LOOK_AXES), 2 * places / places.std()]), DISCOVERED, random
    )
    clusters = (labels == label for label in np.unique(labels))
    groups = [members for members in clusters if members.sum() >= MIN_DISCOVERED_PATCHES]
    offsets = np.ma.masked_invalid(towards)
    means = np.array([offsets[members].mean(axis=0).filled(0) for members in groups])
    disagreement = np.array([offsets[members].std(axis=0).sum(axis=1).filled(np.inf) for members in groups])
    voters = np.argsort(disagreement.T, axis=1)[:, :VOTERS]
    shifts = np.rint(means[voters, np.arange(len(voters))[:, None]]).astype(np.int64)
    useful, voters = np.unique(voters, return_inverse=True)
    return np.array([white.template(patches[groups[n]]) for n in useful]), voters.reshape(shifts.shape[:2]), shifts


def _examples(parts: Parts, picture: Array, cells: Array, random: np.random.Generator) -> Array:
    """(parts, examples, inputs): each part's true cell, some near it, and the best that a wrong turn offers."""
    side = len(picture) // features.CELL_PX
    everywhere = len(parts.angles) == TURNS
    angle = random.choice([np.pi + random.normal(0, 0.3), random.uniform(0.6, 2 * np.pi - 0.6)])  # reversed, or any
    if not everywhere:
        angle = 0.0
    right, wrong = (parts.evidence(features.turned_windows(picture, turn)) for turn in (0.0, angle))
    scores, poses = parts.poses(*wrong)
    best = poses[np.argsort(-scores)[:2], :, :2].transpose(1, 0, 2)
    near = cells[:, None] + random.choice([-1, 1], (len(cells), 5, 2)) * random.uniform(0.8, 4, (len(cells), 5, 2))
    others = np.concatenate([random.uniform(0, side, (len(cells), 2, 2)), best], axis=1)
    # Where no turn is wrong, the best pose is often right, and then it is no counter-example.
    true = (np.linalg.norm(others - cells[:, None], axis=2, keepdims=True) < 1.5) & (not everywhere)
    chosen = np.concatenate([cells[:, None], near], axis=1), np.where(true, near[:, :4], others)
    return np.concatenate([_inputs(parts, *own, at) for own, at in zip((right, wrong), chosen, strict=True)], axis=1)


def _inputs(parts: Parts, own: Array, found: Array, cells: Array) -> Array:
    x, y = np.clip(np.rint(np.nan_to_num(cells)), 0, own.shape[-1] - 1).astype(int).transpose(2, 0, 1)
    from_x, from_y = (
        np.clip(at[..., None] - parts.shifts[:, None, :, n], 0, own.shape[-1] - 1) for n, at in enumerate((x, y))
    )
    best = own.max(axis=0)[np.arange(len(cells))[:, None], y, x]
    return np.dstack([best, found[parts.voters[:, None], from_y, from_x], np.ones_like(best)])


def _weigh(parts: Parts, pictures: Array, cells: Array, random: np.random.Generator) -> None:
    """Logistic regression for each part, on its own template and its votes. Each round adds the last one's mistakes."""
    rows: list[Array] = []
    for chosen in np.array_split(np.arange(len(pictures)), ROUNDS):
        rows += [_examples(parts, pictures[n], cells[n], random) for n in progress(chosen, "Weighing votes")]
        table = np.array(rows, float)
        known = np.isfinite(cells[: len(rows), :, 0])
        parts.weights = np.array([_logistic(table[own, k]) for k, own in enumerate(known.T)], np.float32)


def _logistic(examples: Array) -> Array:
    """The first of each row of examples is the true one."""
    count = examples.shape[0]
    others = examples.shape[1] - 1
    size = examples.shape[2]
    x = examples.reshape(-1, size)
    y = np.tile([True] + [False] * others, count)
    w = np.zeros(size)
    balance = np.where(y, others, 1.0)
    ridge = np.diag([1.0, *[RIDGE * len(x)] * (size - 2), 1e-3])
    for _ in range(NEWTON_STEPS):
        p = 1 / (1 + np.exp(-np.clip(x @ w, -30, 30)))
        w -= np.linalg.solve((x.T * (balance * p * (1 - p))) @ x + ridge, x.T @ (balance * (p - y)) + ridge @ w)
    return w


def _nudges(pictures: Array, cells: Array, random: np.random.Generator) -> Array:
    """Ridge regression for each part, from the window at a cell nearby to the part's offset from that cell."""
    size = features.LENGTH + 1
    sums = np.zeros((cells.shape[1], size, size + 2))
    for batch in np.array_split(np.arange(len(pictures)), -(-len(pictures) // 100)):
        grids = [features.windows(picture) for picture in pictures[batch]]
        true = cells[batch].transpose(1, 0, 2)[:, :, None].repeat(NUDGED, axis=2)
        near = np.clip(np.rint(true + random.normal(0, NUDGE_SIGMA_CELLS, true.shape)), 0, len(grids[0]) - 1)
        for total, own, wanted in zip(sums, near, true - near, strict=True):
            x = np.concatenate([_at(grid, at) for grid, at in zip(grids, own, strict=True)])
            rows = np.column_stack([x, np.ones(len(x)), wanted.reshape(-1, 2)]).astype(np.float32)
            rows = rows[np.isfinite(rows[:, -1])]
            total += rows[:, :size].T @ rows
    ridge = (NUDGE_RIDGE * sums[:, -1, -3, None, None] + 1) * np.eye(size)
    return np.linalg.solve(sums[..., :size] + ridge, sums[..., size:]).transpose(0, 2, 1).astype(np.float32, "C")


def _learn_shape(parts: Parts, pictures: Array, cells: Array, check: tuple[Array, Array]) -> None:
    """Radii are not labelled, so they are fitted to the labelled poses' edges, twice over."""
    whole = np.flatnonzero(np.isfinite(cells).all(axis=(1, 2)))[:SHAPE_VIEWS]
    if len(whole) >= MIN_SHAPE_VIEWS:
        distances = [shape.edge_distances(pictures[n]) for n in whole]
        traits = np.zeros((len(whole), len(parts.parents), 3))
        for _ in range(2):
            for own, n, found in zip(distances, whole, traits, strict=True):
                pose = np.pad(features.to_pixels(cells[n]), ((0, 0), (0, 1)))
                shape.shape_cost(own, pose, parts.parents, parts.shape_prior, found)
            parts.shape_prior = np.stack([traits.mean(axis=0), traits.std(axis=0) + 0.1], axis=2)
    errors = np.zeros(len(SHAPE_WEIGHTS))
    for crop, points in zip(progress(check[0], "Weighing shape"), check[1], strict=True):
        scores, poses = parts.candidates(crop)
        chosen = (scores - np.outer(SHAPE_WEIGHTS, parts.shape_costs(crop, poses))).argmax(axis=1)
        errors += np.nanmean(np.linalg.norm(poses[chosen, :, :2] - points[parts.order], axis=2), axis=1)
    parts.shape_weight = np.array(SHAPE_WEIGHTS[errors.argmin()])


def _locator(whole: Samples, taught: Array, random: np.random.Generator) -> Array:
    whole.absent = 0.0
    pictures, points = whole.batch(random.choice(taught, MIN_VIEWS), random)
    grids = (features.windows(picture) for picture in pictures)
    cuts = np.array(
        [
            _at(grid, np.vstack([features.to_cells(p), random.uniform(0, len(grid), (LOCATOR_BACKGROUND_PATCHES, 2))]))
            for grid, p in zip(grids, points, strict=True)
        ]
    )
    white = Whitener(cuts[:, 1:].reshape(-1, features.LENGTH))
    labels = _clustered(white.whitened(cuts[:, 0]), UPRIGHT_CLUSTERS, random)
    return np.array([white.template(cuts[labels == label, 0]) for label in np.unique(labels)], np.float32)


def _patch_places(cells: Array, side: int, random: np.random.Generator) -> Array:
    """(views, patches, 2) on and around the animal: between two of its landmarks, give or take."""
    count = cells.shape[1]
    filled = np.where(np.isnan(cells), np.nanmean(cells, axis=1, keepdims=True), cells)
    mixes = random.dirichlet(np.full(count, 1 / count), (len(cells), PATCHES_A_VIEW))
    return np.clip(np.rint(mixes @ filled + random.normal(0, side / 10, (*mixes.shape[:2], 2))), 0, side - 1)


def _cut_windows(pictures: Array, cells: Array, spots: Array, background: Array) -> list[Array]:
    """The features of each view at each of the three sets of places."""
    places = np.concatenate([cells, spots, background], axis=1)
    views = zip(progress(pictures, "Features"), places, strict=True)
    cuts = np.array([_at(features.windows(picture), own) for picture, own in views])
    return np.split(cuts, [cells.shape[1], cells.shape[1] + spots.shape[1]], axis=1)


def learn(
    samples: Samples, whole: Samples | None, held_out: Array, seed: int, folder: Path, discover: bool = True
) -> Parts:
    random = np.random.default_rng(seed)
    taught = np.setdiff1d(np.arange(len(samples.points)), held_out)
    pictures, cells = _views(samples, taught, random)
    order, parents = _tree(cells)
    cells = cells[:, order]
    side = samples.side // features.CELL_PX
    count = len(order)

    spots = _patch_places(cells, side, random)
    anywhere = random.uniform(0, side, (len(cells), BACKGROUND_PATCHES, 2))
    labelled, patches, background = _cut_windows(pictures, cells, spots, anywhere)
    white = Whitener(background.reshape(-1, features.LENGTH))
    clusters = TURNED_CLUSTERS if samples.any_heading else UPRIGHT_CLUSTERS
    templates, offsets, stiffness = _mixture(cells, labelled, parents, clusters, white, random)

    towards = (cells[:, None] - spots[:, :, None]).reshape(-1, count, 2)
    unlabelled = ~(np.linalg.norm(towards, axis=2) < 1).any(axis=1)
    patches = patches.reshape(-1, features.LENGTH)
    found, voters, shifts = _discover(patches[unlabelled], towards[unlabelled], white, random)
    if not discover:
        found = found[:0]
        voters = voters[:, :0]
        shifts = shifts[:, :0]

    parts = Parts(
        order=order,
        parents=parents,
        angles=np.arange(TURNS) * 2 * np.pi / TURNS if samples.any_heading else TILTS,
        templates=np.vstack([templates.reshape(-1, features.LENGTH + 1), found]).astype(np.float32),
        offsets=offsets,
        stiffness=stiffness / TEMPER,
        voters=np.ascontiguousarray(voters),
        shifts=np.ascontiguousarray(shifts),
        weights=np.eye(1, voters.shape[1] + 2, dtype=np.float32).repeat(count, axis=0),  # its own template alone
        nudges=_nudges(pictures, cells, np.random.default_rng(seed)),
        shape_prior=np.tile([0.0, 100.0], (count, 3, 1)),  # means and deviations that allow any shape
        shape_weight=np.array(0.0),
        locator=_locator(whole, taught, random) if whole else np.zeros(0),
    )
    _weigh(parts, pictures, cells, random)
    judged = np.resize(np.concatenate([held_out, held_out, taught]), JUDGED)
    steadier = dataclasses.replace(samples, shift=samples.shift / 2, absent=0.0)
    _learn_shape(parts, pictures, cells, steadier.batch(judged, random))
    np.savez(folder / ARRAYS, **vars(parts))
    return parts
