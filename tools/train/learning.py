"""Trains a heatmap network."""

import copy
import math
from pathlib import Path

import numpy as np
import torch

from nodes.landmarks.network import peaks
from stream.messages import Array
from tools.shared.wording import progress
from tools.train import network
from tools.train.samples import Samples

BATCH = 16  # crops a step
RATE = 5e-3  # the highest learning rate
DECAY = 0.06  # AdamW's weight decay
BETAS = (0.9, 0.99)  # and its memory of gradients and of their squares
WARM_UP = 0.05  # the share of the steps over which the rate rises
CLEARLY_WORSE = 1.25  # times the least held-out error so far
CHECKS = 16  # of the held-out error, over a training


def _device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def _rate_share(step: int, steps: int) -> float:
    """It rises, holds until about three tenths of the way, and then falls in a line to almost nothing."""
    rising = step / (WARM_UP * steps)
    falling = 1.4 * (1.005 - step / steps)
    return min(rising, 1, falling)


def _has_bfloat16() -> bool:
    """Where the CPU has it, it saves a third of the time; elsewhere it would be emulated, slowly."""
    return getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _error(model: torch.nn.Module, crops: Array, points: Array, either_side: list[int] | None, device: str) -> float:
    with torch.no_grad():
        logits = model.eval()(torch.from_numpy(crops[:, None]).to(device)).cpu().contiguous().numpy()
    found = peaks(logits, crops.shape[2] / logits.shape[3], 1)[:, 0, :, :2]
    namings = [points]
    if either_side:
        namings.append(points[:, either_side])
    errors = [np.nanmean(np.linalg.norm(found - named, axis=2), axis=1) for named in namings]
    return float(np.min(errors, axis=0).mean())


def learn(
    samples: Samples, held_out: Array, steps: int, seed: int, path: Path, width: int, centred: bool = True
) -> torch.nn.Module:
    """Writes the network that did best on `held_out`. After Ctrl-C it writes the best so far, and raises."""
    torch.manual_seed(seed)
    model = network.Heatmaps(samples.points.shape[1], samples.side, width, centred)
    return teach(model, samples, held_out, steps, seed, path, RATE)


def teach(
    model: network.Heatmaps, samples: Samples, held_out: Array, steps: int, seed: int, path: Path, rate: float
) -> torch.nn.Module:
    """As `learn`, from the weights that `model` has, with `rate` as the highest learning rate."""
    centred = model.place is not None
    random = np.random.default_rng(seed)
    device = _device()
    taught = np.setdiff1d(np.arange(len(samples.points)), held_out)
    check = samples.batch(held_out, None)
    model.to(device, memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), rate, BETAS, weight_decay=DECAY, fused=device != "mps")
    best = model
    least = math.inf
    try:
        for step in progress(range(1, steps + 1), "Training" if centred else "Learning to find the animal"):
            optimizer.param_groups[0]["lr"] = rate * _rate_share(step, steps)
            crops, points = (
                torch.from_numpy(a).to(device) for a in samples.batch(random.choice(taught, BATCH), random)
            )
            optimizer.zero_grad()
            with torch.autocast("cpu", enabled=device == "cpu" and _has_bfloat16()):
                logits = model.train()(crops[:, None].contiguous(memory_format=torch.channels_last))
            network.loss(logits.float().contiguous(), points, samples.side, samples.either_side).backward()
            optimizer.step()
            if step % -(-steps // CHECKS) == 0 or step == steps:
                # A few held-out frames are a noisy judge, so a later network wins unless it is clearly worse.
                error = _error(model, *check, samples.either_side, device)
                if error < CLEARLY_WORSE * least:
                    best = copy.deepcopy(model)
                least = min(least, error)
    finally:
        network.export(best, samples.side, path, any_size=not centred)
    return best
