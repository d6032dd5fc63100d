"""Adapts a network to a recording, with the poses on which its views agree in the place of labels."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nodes.landmarks.model import Description, model_folder, read_description
from nodes.landmarks.network import NETWORK, NetworkFinder
from nodes.shared.run.description import Run
from stream.errors import InputError, counted
from stream.messages import Array, Poses
from stream.recording.reader import Recording
from tools.recordings.calibrations import Calibrations
from tools.train.patches import Example, examples, patch_samples
from tools.train.samples import Samples
from tools.train.session import HELD_OUT_SHARE, require_torch, write_model

SHIPPED = "freetail"  # the model to start from, unless another is named
MAX_BAR_SPANS = 0.15  # A pose whose wing tips have a wider error bar teaches less than the network knows.
MIN_EXAMPLES = 500  # Fewer are some wingbeats of one or two animals.
MAX_EXAMPLES = 30_000  # bounds the memory, and the time spent on reading a whole night
STEPS = 1000
RATE = 4e-4  # a tenth of a first training's, so that what the simulator taught is kept


def _agreed(poses: Poses, span_m: float) -> Array:
    """The rows that are fit to be labels."""
    if poses.wingtip_error_m is None:
        return np.arange(0)
    has_wings = np.isfinite(poses.landmarks).all(axis=(1, 2))
    return np.flatnonzero((poses.views >= 2) & has_wings & (poses.wingtip_error_m <= MAX_BAR_SPANS * span_m))


def _recorded_examples(recording: Recording, run: Run, description: Description) -> Iterator[Example]:
    calibrations = Calibrations(recording)
    span_m = run.species.span_m
    later_poses = recording.messages("poses")
    poses = next(later_poses, None)
    for found in recording.messages("detections"):
        while poses is not None and poses.frame < found.frame:
            poses = next(later_poses, None)
        if poses is not None and poses.frame == found.frame and len(rows := _agreed(poses, span_m)):
            landmarks = poses.landmarks[rows][:, [poses.landmark_names.index(name) for name in description.landmarks]]
            yield from examples(
                found, calibrations.at(found.frame)[found.camera], poses.xyz[rows], landmarks, span_m, description
            )


def _check(recording: Recording, run: Run, start: Path, description: Description) -> None:
    if not run.is_3d:
        raise InputError(
            f"{recording.folder}: has no 3D poses to learn from; record with two or more calibrated cameras, "
            "or label some frames"
        )
    if next(recording.messages("detections"), None) is None:
        raise InputError(f"{recording.folder}: holds no pictures of its animals; run again with --record patches")
    if description.method != "cnn" or description.scaling != "contrast":
        raise InputError(f"{start}: was trained on labelled frames; give --from a model that 'train --simulated' made")
    if lacking := [name for name in description.landmarks if name not in run.species.landmark_points]:
        raise InputError(
            f"{start}: marks {', '.join(lacking)}, which {run.species.name} lacks; give --from a model that "
            "'train --simulated' made for that species"
        )


def _distance(folder: Path, description: Description, samples: Samples, chosen: Array) -> float:
    """The mean, in a crop's pixels, from a network's landmarks to the labels, under the better naming of the sides."""
    crops, labels = samples.batch(chosen, None)
    found = NetworkFinder(folder, description).find(crops)[:, 0, :, :2]
    apart = [np.linalg.norm(found - named, axis=2).mean(axis=1) for named in (labels, labels[:, samples.either_side])]
    return float(np.minimum(*apart).mean())


def adapt(source: Path, model: str | None, folder: Path, seed: int, steps: int | None) -> list[str]:
    require_torch()
    recording = Recording(source)
    run = Run.of(recording.run)
    start = model_folder(model or SHIPPED)
    description = read_description(start)
    _check(recording, run, start, description)
    report = []

    def work(scratch: Path) -> Description:
        made = list(itertools.islice(_recorded_examples(recording, run, description), MAX_EXAMPLES))
        if len(made) < MIN_EXAMPLES:
            raise InputError(
                f"{source}: has {counted(len(made), 'picture')} of poses on which the views agree, and training needs "
                f"{MIN_EXAMPLES}; record more animals or nearer ones, or replay it if its poses have no error bars"
            )
        from tools.train import learning, network

        samples = patch_samples(made, description)
        held_out = np.arange(len(made))[-min(round(HELD_OUT_SHARE * len(made)), MIN_EXAMPLES) :]
        before = _distance(start, description, samples, held_out)
        known = network.restore(start / NETWORK, description.input_px)
        learning.teach(known, samples, held_out, steps or STEPS, seed, scratch / NETWORK, RATE)
        after = _distance(scratch, description, samples, held_out)
        report.append(f"Learnt from {len(made) - len(held_out)} pictures of poses on which the views agree.")
        report.append(
            f"On {len(held_out)} later ones, the landmarks lay {before:.2f} px from those poses before, and "
            f"{after:.2f} px now. The poses have errors too."
        )
        return description

    write_model(folder, work)
    return [*report, f"Next: wingstream replay {source} --landmarks {folder} --set landmarks.use=evidence"]
