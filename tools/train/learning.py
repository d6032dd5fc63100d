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

BATCH, RATE, DECAY = 16, 5e-3, 0.06
CHECKS = 16  # of the held-out error, over a training


def _device() -> str:
    return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"


def _has_bfloat16() -> bool:
    """Where the CPU has it, it saves a third of the time; elsewhere it would be emulated, slowly."""
    return getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _error(model: torch.nn.Module, crops: Array, points: Array, either_side: list[int] | None, device: str) -> float:
    with torch.no_grad():
        logits = model.eval()(torch.from_numpy(crops[:, None]).to(device)).cpu().contiguous().numpy()
    found = peaks(logits, crops.shape[2] / logits.shape[3], 1)[:, 0, :, :2]
    errors = [np.nanmean(np.linalg.norm(found - points[:, o], axis=2), axis=1) for o in (slice(None), either_side) if o]
    return float(np.min(errors, axis=0).mean())


def learn(
    samples: Samples, held_out: Array, steps: int, seed: int, path: Path, width: int, centred: bool = True
) -> torch.nn.Module:
    """Writes the network that did best on `held_out`. After Ctrl-C it writes the best so far, and raises."""
    torch.manual_seed(seed)
    random, device = np.random.default_rng(seed), _device()
    taught, check = np.setdiff1d(np.arange(len(samples.points)), held_out), samples.batch(held_out, None)
    model = network.Heatmaps(samples.points.shape[1], samples.side, width, centred)
    model.to(device, memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), RATE, (0.9, 0.99), weight_decay=DECAY, fused=device != "mps")
    best, least = model, math.inf
    try:
        for step in progress(range(1, steps + 1), "Training" if centred else "Learning to find the animal"):
            optimizer.param_groups[0]["lr"] = RATE * min(step / (0.05 * steps), 1, 1.4 * (1.005 - step / steps))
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
                if (error := _error(model, *check, samples.either_side, device)) < 1.25 * least:
                    best = copy.deepcopy(model)
                least = min(least, error)
    finally:
        network.export(best, samples.side, path, any_size=not centred)
    return best
