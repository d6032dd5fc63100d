"""One training: checks the input, learns, and says how well the model does on frames that it never saw."""

import importlib.util
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from nodes.acquire.footage import ImageFolder, read_image
from nodes.landmarks import crops
from nodes.landmarks.model import DESCRIPTION, Description
from nodes.landmarks.network import LOCATOR, NETWORK
from nodes.landmarks.spotter import Spotter
from stream.errors import InputError, plain, warn
from stream.messages import Array
from tools.shared.wording import progress
from tools.train import parts, samples
from tools.train.labels import Labels, read_labels, table_lines

INPUT_PX = {"cnn": 80, "linear": 128, "parts": 80}  # the largest side of a crop as each method sees it
WIDTH = 16  # channels of the network's first layer
HELD_OUT_SHARE = 0.1  # of the images, on which the model is judged
MAX_HELD_OUT = 64  # images
MIN_IMAGES = 4
STEPS_A_LABEL = 5  # of training, for each labelled image
MIN_STEPS = 2000
MAX_STEPS = 6000
LOCATOR_STEPS = 500  # the most for the locator, which has one point to learn
WORST = 12  # held-out images that are drawn


def require_torch(*others: str) -> None:
    if not all(map(importlib.util.find_spec, ("torch", "onnx", *others))):
        raise InputError(
            "a network needs torch; install wingstream[train] (in a clone: pip install '.[train]'), "
            "or use --method parts"
        )


def write_model(folder: Path, work: Callable[[Path], Description]) -> Description:
    """A model appears whole, and never in the place of another."""
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists, and a model is never overwritten; give another --to")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".training-", dir=folder.parent) as scratch:
            description = work(Path(scratch))
            (Path(scratch) / DESCRIPTION).write_text(description.model_dump_json(indent=1) + "\n", encoding="utf-8")
            shutil.copytree(scratch, folder, dirs_exist_ok=True)
            folder.chmod(folder.parent.stat().st_mode & 0o777)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); give another --to") from None
    return description


def train(path: Path, folder: Path, method: str, seed: int, steps: int | None) -> Iterator[str]:
    if method == "linear":
        require_torch("safetensors", "huggingface_hub")
    elif method != "parts":
        require_torch()
    labels = read_labels(path)
    images = list(dict.fromkeys(labels.images))
    if len(images) < MIN_IMAGES:
        raise InputError(f"{path}: labels only {len(images)} images; label about 100, and at least {MIN_IMAGES}")
    if never := [name for name, own in zip(labels.names, labels.points[..., 0].T, strict=True) if np.isnan(own).all()]:
        raise InputError(f"{path}: '{never[0]}' is labelled in no image; label it, or delete its columns")
    if method == "parts" and len(labels.names) < 2:
        raise InputError(f"{path}: has one landmark, and a tree of parts needs two; label more, or use --method cnn")
    count = int(np.clip(HELD_OUT_SHARE * len(images), 1, MAX_HELD_OUT))
    chosen = [images[n] for n in np.random.default_rng(seed).permutation(len(images))[:count]]
    held_out = np.array([n for image in chosen for n, own in enumerate(labels.images) if own == image])

    def work(scratch: Path) -> Description:
        description = samples.describe(labels, method, INPUT_PX[method])
        try:
            _learn(labels, description, held_out, steps, seed, scratch)
        except KeyboardInterrupt:
            if not (scratch / NETWORK).exists():
                warn("stopped before there was a model to keep")
                raise
            print("Stopped early; the best network so far is kept.", file=sys.stderr)
        (scratch / DESCRIPTION).write_text(description.model_dump_json(), encoding="utf-8")
        description.held_out_px = _judge(Spotter(scratch), labels, held_out, scratch / "worst.png")
        return description

    errors = write_model(folder, work).held_out_px
    if len(images) < len(labels.images):
        yield f"{len(labels.images)} animals are labelled in {len(images)} images."
    yield f"Mean error on {count} held-out images, in pixels:"
    yield from (f"  {plain(name):<24}{'not labelled there' if px is None else px}" for name, px in errors.items())
    yield f"The worst of them are drawn in {folder / 'worst.png'}"


def _learn(labels: Labels, description: Description, held_out: Array, steps: int | None, seed: int, to: Path) -> None:
    if description.method == "parts":
        frames = samples.locator_samples(labels, description) if description.locator_scale else None
        parts.learn(samples.crop_samples(labels, description), frames, held_out, seed, to)
        return
    from tools.train import learning, linear

    steps = steps or int(np.clip(STEPS_A_LABEL * len(labels.images), MIN_STEPS, MAX_STEPS))
    if description.locator_scale:
        whole = samples.locator_samples(labels, description)
        learning.learn(whole, held_out, min(steps, LOCATOR_STEPS), seed, to / LOCATOR, WIDTH // 2, centred=False)
    if description.method == "linear":
        linear.learn(samples.crop_samples(labels, description), held_out, seed, to / NETWORK)
    else:
        learning.learn(samples.crop_samples(labels, description), held_out, steps, seed, to / NETWORK, WIDTH)


def _nearest(animals: Array, label: Array) -> Array:
    """A labelled animal that was not found is scored against another, and so shows as a large error."""
    return animals[np.nanmean(np.linalg.norm(animals[..., :2] - label, axis=2), axis=1).argmin(), :, :2]


def _judge(spotter: Spotter, labels: Labels, held_out: Array, picture: Path) -> dict[str, float | None]:
    from matplotlib.figure import Figure

    found = np.array([_nearest(spotter.predict_all(read_image(labels.images[n])), labels.points[n]) for n in held_out])
    errors = np.linalg.norm(found - labels.points[held_out], axis=2)
    rows = -(-min(len(held_out), WORST) // 4)
    figure = Figure((12, 3.1 * rows + 0.3), layout="constrained")
    figure.suptitle("The worst held-out images: labels in green, the model in red")
    for place, k in enumerate(np.argsort(-np.nanmean(errors, axis=1))[:WORST]):
        axes = figure.add_subplot(rows, 4, place + 1)
        image = labels.images[held_out[k]]
        own = labels.points[held_out[k]]
        axes.imshow(read_image(image), "gray")
        axes.plot(*np.stack([own, found[k]]).transpose(2, 0, 1), "y", lw=0.6)
        axes.plot(*own.T, ".", c="lime")
        axes.plot(*found[k].T, "r+")
        if spotter.description.locator_scale:
            left, top, side = crops.square_around(crops.middle(own), 1.3 * spotter.description.crop_px)
            axes.set(xlim=(left, left + side), ylim=(top + side, top))
        axes.set_title(f"{image.name}: {np.nanmean(errors[k]):.1f} px", fontsize=9, parse_math=False)
        axes.set_axis_off()
    figure.savefig(picture, dpi=90)
    known = [column[np.isfinite(column)] for column in errors.T]
    return {name: round(float(e.mean()), 2) if len(e) else None for name, e in zip(labels.names, known, strict=True)}


def predict(model: Path, folder: Path) -> Iterator[str]:
    """The lines of a table with a row for each image in `folder`, or in the folders below it."""
    spotter = Spotter(model)
    if spotter.description.scaling == "contrast":
        raise InputError(f"{model}: works on segmented animals, not on still images; use 'run --landmarks'")
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give a folder of images")
    images = ImageFolder(folder, nested=True).files
    animals = spotter.description.animals

    def row(image: Path) -> tuple[str, Array]:
        found = spotter.predict_all(read_image(image))
        return image.relative_to(folder).as_posix(), np.pad(
            found, ((0, animals - len(found)), (0, 0), (0, 0)), constant_values=np.nan
        )

    rows = map(row, progress(images, "Predicting"))
    return table_lines("wingstream", spotter.description.landmarks, ["x", "y", "likelihood"], rows, animals)
