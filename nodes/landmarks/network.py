"""Finds landmarks with an ONNX network. Only onnxruntime is needed."""

from pathlib import Path
from typing import Any

import numpy as np

from nodes.landmarks.model import Description, mirror_order
from nodes.shared.numerics.kernel import kernel
from nodes.shared.onnx import open_session
from stream.errors import InputError
from stream.messages import Array

NETWORK, LOCATOR = "network.onnx", "locator.onnx"
REACH = 2  # cells about a peak, over which its place is averaged
BATCH = 128


@kernel
def peaks(logits: Array, stride: float, count: int) -> Array:
    """(n, count, landmarks, 3) from maps (n, landmarks, height, width), each a softmax with one more cell for "absent".

    A peak's place is the mean of the probability near it, and its confidence is that probability's sum.
    """
    height, width = logits.shape[2:]
    found, chance = (
        np.empty((len(logits), count, logits.shape[1], 3), np.float32),
        np.empty((height, width), np.float32),
    )
    for n in range(len(logits)):
        for k in range(logits.shape[1]):
            top = logits[n, k].max()
            total = np.exp(-np.float64(top))
            for y in range(height):
                for x in range(width):
                    below = logits[n, k, y, x] - top
                    chance[y, x] = np.exp(below) if below > -12 else 0.0
                    total += chance[y, x]
            for rank in range(count):
                row, column = divmod(chance.argmax(), width)
                mass, sum_x, sum_y = 1e-12, 1e-12 * column, 1e-12 * row
                for y in range(max(row - REACH, 0), min(row + REACH + 1, height)):
                    for x in range(max(column - REACH, 0), min(column + REACH + 1, width)):
                        mass, sum_x, sum_y = mass + chance[y, x], sum_x + x * chance[y, x], sum_y + y * chance[y, x]
                        chance[y, x] = 0.0
                place = found[n, rank, k]
                place[0], place[1] = (sum_x / mass + 0.5) * stride - 0.5, (sum_y / mass + 0.5) * stride - 0.5
                place[2] = mass / total
    return found


class NetworkFinder:
    joint = False

    def __init__(self, folder: Path, description: Description) -> None:
        self._session, self._description = open_session(folder / NETWORK), description
        self._locator: Any = description.locator_scale and open_session(folder / LOCATOR)
        self._mirror = mirror_order(description.landmarks)
        if self._session.get_outputs()[0].shape[1] != len(description.landmarks):
            raise InputError(f"{folder}: its network and its description differ in landmarks; train the model again")

    def locate(self, small: Array) -> Array:
        logits = self._locator.run(None, {"crops": small[None, None]})[0]
        return peaks(logits, small.shape[1] / logits.shape[3], 1)[0, 0, 0, :2]

    def find(self, crops: Array, count: int = 1, careful: bool = False) -> Array:
        if self._description.method == "linear":  # It gives places alone, with no confidence.
            places = np.pad(self._run(crops), ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
            return places[:, None].repeat(count, axis=1)
        logits = self._run_every_way(crops) if careful else self._run(crops)
        return peaks(logits, crops.shape[2] / logits.shape[3], count)

    def _run(self, crops: Array) -> Array:
        batches = (np.ascontiguousarray(crops[n : n + BATCH, None]) for n in range(0, len(crops), BATCH))
        return np.concatenate([self._session.run(None, {"crops": batch})[0] for batch in batches])

    def _run_every_way(self, crops: Array) -> Array:
        """The mean over the turns and flips that the network was trained on."""
        maps = []
        for turns in range(4 if self._description.any_heading else 1):
            turned = np.rot90(crops, turns, (1, 2))
            maps.append(np.rot90(self._run(turned), -turns, (2, 3)))
            if self._mirror != sorted(self._mirror):
                maps.append(np.rot90(self._run(turned[..., ::-1])[:, self._mirror, :, ::-1], -turns, (2, 3)))
        return np.ascontiguousarray(np.mean(maps, axis=0))
