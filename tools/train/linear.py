"""The baseline, after M. Breslav's thesis: frozen ImageNet features, and one linear layer that gives the places."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from stream.errors import InputError
from stream.messages import Array
from tools.shared.wording import progress
from tools.train.network import export
from tools.train.samples import Samples

WEIGHTS = "timm/resnet18.a1_in1k"
CELLS = 3  # along each side of a crop, to which its features are pooled
VARIATIONS = 12_000  # of the labelled crops, on which the layer is fitted
BATCH = 100  # crops whose features are computed at once
RIDGES = (0.003, 0.03, 0.3, 3.0)  # the penalties that are tried, as shares of the features' mean square


class _Block(nn.Module):
    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        self.conv1 = nn.Conv2d(before, after, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(after)
        self.conv2 = nn.Conv2d(after, after, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(after)
        shortcut = [nn.Conv2d(before, after, 1, stride, bias=False), nn.BatchNorm2d(after)]
        self.downsample = nn.Sequential(*shortcut) if stride > 1 else nn.Sequential()

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


class Linear(nn.Module):
    """ResNet-18 up to its third stage, under the names that its weights have."""

    def __init__(self, landmarks: int, side: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(_Block(a, b), _Block(b, b)) for a, b in ((64, 64), (64, 128), (128, 256))
        )
        self.pool = nn.AvgPool2d(max(side // 16 // CELLS, 1))
        self.places = nn.Linear(self.eval().features(torch.zeros(1, 1, side, side)).shape[1], 2 * landmarks)

    def features(self, crops: Tensor) -> Tensor:
        start = functional.max_pool2d(self.bn1(self.conv1(crops.repeat(1, 3, 1, 1))).relu(), 3, 2, 1)
        return self.pool(self.layer3(self.layer2(self.layer1(start)))).flatten(1)

    def forward(self, crops: Tensor) -> Tensor:
        return self.places(self.features(crops)).view(-1, self.places.out_features // 2, 2)


def pretrained() -> dict[str, Tensor]:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    try:
        return load_file(hf_hub_download(WEIGHTS, "model.safetensors"))
    except Exception as error:  # Each layer of the client has errors of its own.
        raise InputError(
            f"cannot download {WEIGHTS} ({type(error).__name__}); go online, or use --method cnn"
        ) from None


@torch.no_grad()
def learn(samples: Samples, held_out: Array, seed: int, path: Path) -> None:
    """Ridge regression, with the penalty that does best on `held_out`."""
    model = Linear(samples.points.shape[1], samples.side)
    random = np.random.default_rng(seed)
    model.load_state_dict(pretrained(), strict=False)
    taught = np.setdiff1d(np.arange(len(samples.points)), held_out)
    samples.absent = 0.0

    def described(chosen: Array, varied: bool) -> tuple[Tensor, Tensor]:
        crops, points = map(torch.from_numpy, samples.batch(chosen, random if varied else None))
        return model.features(crops[:, None]).double(), points.flatten(1).double()

    batches = [described(random.choice(taught, BATCH), True) for _ in progress(range(VARIATIONS // BATCH), "Features")]
    x, y = (torch.cat(part) for part in zip(*batches, strict=True))
    check_x, check_y = described(held_out, False)
    x_mean = x.mean(dim=0)
    y_mean = y.nanmean(dim=0).nan_to_num()
    x = x - x_mean
    y = (y - y_mean).nan_to_num()
    gram = x.T @ x
    moments = x.T @ y
    tries = [torch.linalg.solve(gram + ridge * gram.diag().mean() * torch.eye(len(gram)), moments) for ridge in RIDGES]
    weights = min(tries, key=lambda w: float(((check_x - x_mean) @ w + y_mean - check_y).abs().nanmean()))
    model.places.weight.copy_(weights.T)
    model.places.bias.copy_(y_mean - x_mean @ weights)
    export(model, samples.side, path)
