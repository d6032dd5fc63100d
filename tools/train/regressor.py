"""Trains the regressor that starts a fit from one view, on poses drawn from a prior."""

import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from nodes.fit import regression
from nodes.fit.animal import Fitter
from nodes.shared.body.skeleton import ANGLES
from stream.messages import Array
from tools.shared.wording import progress

POSES = 40_000  # that are drawn from the prior
STEPS = 3000
BATCH = 256  # poses a step
LAYERS = 3  # hidden ones
WIDTH = 256  # of each
RATE = 5e-3  # the highest learning rate
WARM_UP_STEPS = 50  # over which it is reached
DECAY = 0.05  # AdamW's weight decay
ROTATION_WEIGHT = 6.0  # of an error in the body's rotation, against one in a joint's angle
MOST_HIDDEN = 0.45  # the largest share of an example's landmarks that are left out
NOISE_SPANS = 0.008  # the deviation of the noise on each landmark
SPAN_OVER_DISTANCE = (0.02, 0.45)  # from a far animal to one in strong perspective


def _examples(fitter: Fitter, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    body = fitter.body
    prior = fitter.prior
    sigma = np.sqrt(np.diag(fitter.prior.covariance))
    drawn = random.multivariate_normal(prior.mean, prior.covariance, count).clip(*body.tree.limits[ANGLES:].T)
    turns = np.column_stack(
        [random.normal(prior.tilt[0], prior.tilt[1], (count, 2)), random.uniform(0, 2 * np.pi, count)]
    )
    climb = random.uniform(-1, 1, count)
    views = regression.facing(np.column_stack([np.sqrt(1 - climb**2), np.zeros(count), climb]))
    rotations = views @ Rotation.from_euler("xyz", turns).as_matrix()
    points = np.array([body.points(np.pad(own, (ANGLES, 0)), turn) for own, turn in zip(drawn, rotations, strict=True)])
    distance = body.species.span_m / random.uniform(*SPAN_OVER_DISTANCE, (count, 1, 1))
    flat = points[..., :2] / (1 + points[..., 2:] / distance)
    xy = flat[:, fitter.marks] + random.normal(0, NOISE_SPANS * body.species.span_m, (count, len(fitter.marks), 2))
    chance = random.random(xy.shape[:2])
    hidden = chance < random.uniform(0, MOST_HIDDEN, (count, 1))
    hidden &= chance < np.sort(chance)[:, -3:-2]  # Three landmarks always stay.
    xy[hidden] = np.nan
    around = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * body.tree.radii[:, None, None]
    rim = np.where(random.random((count, 1, 1)) < 0.5, (flat[:, :, None] + around).reshape(count, -1, 2), np.nan)
    answers = np.hstack([rotations[..., 0], rotations[..., 1], (drawn - prior.mean) / sigma])
    return regression.inputs(xy, rim, climb), answers.astype(np.float32)


def learn(fitter: Fitter, path: Path, steps: int = STEPS) -> None:
    torch.manual_seed(0)
    given, answers = map(torch.from_numpy, _examples(fitter, POSES * steps // STEPS, np.random.default_rng(0)))
    hidden: list[torch.nn.Module] = []
    for layer in range(LAYERS):
        hidden += [torch.nn.Linear(WIDTH if layer else given.shape[1], WIDTH), torch.nn.SiLU()]
    network = torch.nn.Sequential(*hidden, torch.nn.Linear(WIDTH, answers.shape[1]))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=DECAY)
    weights = torch.ones(answers.shape[1])
    weights[: regression.HEAD] = ROTATION_WEIGHT
    for step in progress(range(steps), "Training the regressor"):
        optimizer.param_groups[0]["lr"] = RATE * min(step / WARM_UP_STEPS + 0.01, 1 - step / steps)
        chosen = torch.randint(len(given), (BATCH,))
        optimizer.zero_grad()
        ((network(given[chosen]) - answers[chosen]).abs() * weights).mean().backward()
        optimizer.step()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(network.eval(), (given[:1],), path, input_names=["inputs"], opset_version=17, dynamo=False)
