"""The heatmap network: a small U-Net, deep enough for each landmark to see the whole animal."""

import warnings
from pathlib import Path

import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from stream.errors import InputError

TARGET_SIGMA = 0.7  # cells
FINE_BELOW_PX = 64  # Smaller crops get maps of half their size, not a quarter.
NEAR_CELLS = 2.5  # from a label, within which the map's mean place is taken
PLACE_GAIN = 4  # makes what is usual at each place be learnt faster than the weights
MASKED_LOGIT = -1e4  # leaves a cell no chance


def _layer(before: int, after: int, stride: int = 1, size: int = 3) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(before, after, size, stride, size // 2, bias=False), nn.BatchNorm2d(after), nn.ReLU()
    )


class _Residual(nn.Module):
    def __init__(self, width: int, layers: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(*(_layer(width, width) for _ in range(layers)))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


class Heatmaps(nn.Module):
    """A network for crops learns what is usual at each place, which tells the middle animal from its neighbours."""

    def __init__(self, landmarks: int, side: int, width: int, centred: bool = True) -> None:
        super().__init__()
        stride = 1 if side < FINE_BELOW_PX else 2
        map_side = side // stride // 2
        fine, middle, coarse = (times * width for times in (2, 4, 6))  # channels at each scale
        self.stem = nn.Sequential(_layer(1, width, stride, 2 * stride + 1), _layer(width, fine, 2))
        self.place = nn.Parameter(torch.zeros(1, fine, map_side, map_side)) if centred else None
        self.fine = _Residual(fine, 1)
        self.middle = nn.Sequential(_layer(fine, middle, 2), _Residual(middle, 2))
        self.coarse = nn.Sequential(
            _layer(middle, coarse, 2), _Residual(coarse, 2), _Residual(coarse, 2), _layer(coarse, middle, size=1)
        )
        self.rise = nn.Sequential(_layer(middle, 3 * width), _layer(3 * width, fine, size=1))
        self.head = nn.Sequential(_layer(fine, fine), nn.Conv2d(fine, landmarks, 1))

    def forward(self, crops: Tensor) -> Tensor:
        start = self.stem(crops)
        fine = self.fine(start if self.place is None else start + PLACE_GAIN * self.place)
        middle = self.middle(fine)
        risen = self.rise(middle + functional.interpolate(self.coarse(middle), scale_factor=2.0))
        return self.head(fine + functional.interpolate(risen, scale_factor=2.0))


def loss(logits: Tensor, points: Tensor, side: int, either_side: list[int] | None = None) -> Tensor:
    """With `either_side`, a mirror order, each sample is judged by whichever naming of its sides fits better."""
    losses = _losses(logits, points, side)
    if either_side:
        losses = torch.minimum(losses, _losses(logits, points[:, either_side], side))
    return losses.sum() / points[..., 0].isfinite().sum().clamp(min=1)


def _losses(logits: Tensor, points: Tensor, side: int) -> Tensor:
    """Cross-entropy with a Gaussian about each label, or with "absent" for one outside the crop. NaN costs nothing.

    The distance of the mean near the label is added, which is what makes peaks exact between cells.
    """
    cells = logits.shape[-1]
    known = points.isfinite().all(dim=-1)
    at = (points.nan_to_num() + 0.5) * cells / side - 0.5
    inside = ((at > -0.5) & (at < cells - 0.5)).all(dim=-1)
    across, down = (torch.arange(cells, device=at.device) - at[..., None]).unbind(dim=2)
    gaussians = [torch.softmax(-0.5 * (away / TARGET_SIGMA) ** 2, dim=-1) for away in (across, down)]
    total = functional.softplus(logits.flatten(2).logsumexp(dim=-1))
    entropy = total - inside * ((logits * gaussians[0][..., None, :]).sum(dim=-1) * gaussians[1]).sum(dim=-1)
    near = (across.abs() < NEAR_CELLS)[..., None, :] & (down.abs() < NEAR_CELLS)[..., None]
    chance = logits.masked_fill(~near, MASKED_LOGIT).flatten(2).softmax(dim=-1).view_as(logits)
    error = (chance.sum(dim=2) * across).sum(dim=-1).abs() + (chance.sum(dim=3) * down).sum(dim=-1).abs()
    return ((entropy + inside * error) * known).sum(dim=1)


def export(network: nn.Module, side: int, path: Path, any_size: bool = False) -> None:
    free = {0: "batch", 2: "height", 3: "width"} if any_size else {0: "batch"}
    with warnings.catch_warnings(action="ignore"):  # The newer exporter would need onnxscript too.
        torch.onnx.export(
            network.cpu().eval(),
            (torch.zeros(1, 1, side, side),),
            path,
            input_names=["crops"],
            output_names=["found"],
            dynamic_axes={"crops": free, "found": {0: "batch"}},
            opset_version=17,
            dynamo=False,
        )


def restore(path: Path, side: int) -> Heatmaps:
    """The network for crops that `export` wrote. Each normalization is now part of its convolution."""
    graph = onnx.load(path).graph
    stored = {array.name: torch.tensor(onnx.numpy_helper.to_array(array)) for array in graph.initializer}
    layers = [[stored[name] for name in node.input[1:]] for node in graph.node if node.op_type == "Conv"]
    places = [stored[name] for node in graph.node if node.op_type == "Add" for name in node.input if name in stored]
    network = Heatmaps(len(layers[-1][0]), side, len(layers[0][0]))
    convolutions = [module for module in network.modules() if isinstance(module, nn.Conv2d)]
    if len(places) != 1 or [own.weight.shape for own in convolutions] != [layer[0].shape for layer in layers]:
        raise InputError(f"{path}: is not a network that 'wingstream train' made; give another --from")
    network.place = nn.Parameter(places[0] / PLACE_GAIN)
    for convolution, (weight, bias) in zip(convolutions, layers, strict=True):
        convolution.weight, convolution.bias = nn.Parameter(weight), nn.Parameter(bias)
    for module in list(network.modules()):
        if isinstance(module, nn.Sequential) and len(module) > 1 and isinstance(module[1], nn.BatchNorm2d):
            module[1] = nn.Identity()
    return network
