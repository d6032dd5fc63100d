"""Labelled pictures at the scale that a finder sees, and their endless variations."""

from collections import Counter
from dataclasses import dataclass

import cv2
import numpy as np

from nodes.acquire.footage import read_image
from nodes.landmarks import crops
from nodes.landmarks.model import Description, mirror_order
from stream.errors import InputError
from stream.messages import Array
from tools.train.labels import Labels

MARGIN = 1.45  # a crop's side, over the animal's extent
SMALL = 0.6  # An animal whose crop is less than this share of the picture has to be found first.
LOCATOR_CROP_PX = 28  # an animal's crop, as the locator sees it
LOCATOR_WINDOW_PX = 96  # and a window on which it is trained
LEAST_CROP_PX = 32
INPUT_STEP_PX = 16  # A network halves its input four times, so the side is a multiple of this.
EXTENT_PERCENTILE = 95  # of the labelled animals, that a crop is made for
SURROUNDINGS = 2  # times a crop's side, kept around it for shifts and turns
TILT = np.radians(20)  # the most by which a sample is turned, where animals keep a heading
SCALE = 0.2  # the most by which it is resized, as a logarithm
GAMMA = 0.4  # the most by which its gamma is changed, likewise
NOISE = 0.05  # the most noise that is added, as a share of its range
FOUND_SHIFT = 0.14  # the most by which it is moved, as a share of its side, where a locator finds the animal
WHOLE_SHIFT = 0.06  # the same, where the crop is the whole picture
LOCATOR_SHIFT = 0.4  # the same for the locator's windows
ABSENT_SHIFT = 0.9  # and for a sample cut from beside the animal
ABSENT = 0.04  # the share of samples cut from beside the animal, from which confidence learns to be low


@dataclass
class Samples:
    pictures: list[Array]
    points: Array  # (n, landmarks, 2) in those pictures
    centres: Array  # (n, 2) of each one's crop
    side: int
    mirror: list[int] | None  # None for no flips
    any_heading: bool
    shift: float  # the most, as a share of the side
    absent: float = 0.0
    either_side: list[int] | None = None  # the mirror order, if pictures cannot tell left from right

    def batch(self, chosen: Array, random: np.random.Generator | None) -> tuple[Array, Array]:
        """Crops and their landmarks. Without `random` they are as they were labelled."""
        pairs = [self._varied(n, random) if random else self.turned(n, np.eye(2), self.centres[n]) for n in chosen]
        return np.array([crops.standardized(crop) for crop, _ in pairs]), np.array([p for _, p in pairs], np.float32)

    def turned(self, n: int, matrix: Array, centre: Array) -> tuple[Array, Array]:
        offset = (self.side - 1) / 2 - matrix @ centre
        warp = np.column_stack([matrix, offset])
        size = (self.side, self.side)
        crop = cv2.warpAffine(self.pictures[n], warp, size, borderMode=cv2.BORDER_REPLICATE)
        points = self.points[n] @ matrix.T + offset
        return crop, points[self.mirror] if np.linalg.det(matrix) < 0 else points

    def _varied(self, n: int, random: np.random.Generator) -> tuple[Array, Array]:
        turn, zoom, x, y, flip, gamma, noise, away = 2 * random.random(8) - 1
        angle = turn * (np.pi if self.any_heading else TILT)
        size = np.exp(SCALE * zoom)
        matrix = size * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        if self.mirror and flip > 0:
            matrix[0] *= -1
        is_absent = abs(away) < self.absent
        shift = np.array([x, y]) * (ABSENT_SHIFT / max(abs(x), abs(y)) if is_absent else self.shift)
        crop, points = self.turned(n, matrix, self.centres[n] + shift * self.side)
        crop = cv2.pow(cv2.normalize(crop, crop, 1e-3, 1, cv2.NORM_MINMAX), float(np.exp(GAMMA * gamma)))
        return crop + np.float32(NOISE * max(noise, 0)) * random.random(crop.shape, np.float32), points


def _any_heading(points: Array) -> bool:
    """Whether the labelled animals face all ways, judged by each one's rotation from the best labelled."""
    shapes = points[..., 0] + 1j * points[..., 1]
    shapes = np.nan_to_num(shapes - np.nanmean(shapes, axis=1, keepdims=True))
    turns = shapes @ shapes[np.count_nonzero(shapes, axis=1).argmax()].conj()
    return bool(abs(np.mean(turns / (np.abs(turns) + 1e-9))) < 0.5)


def describe(labels: Labels, method: str, input_px: int) -> Description:
    """Reads every image once, so that a bad one is named before any work starts."""
    shapes = np.array([read_image(image).shape for image in labels.images])
    inside = ((labels.points > -0.5) & (labels.points < shapes[:, None, ::-1])).all(axis=2)
    if inside.sum() < 0.5 * np.isfinite(labels.points[..., 0]).sum():
        raise InputError(f"most labels lie outside their images, such as {labels.images[0]}; give them in its pixels")
    extents = (np.nanmax(labels.points, axis=1) - np.nanmin(labels.points, axis=1)).max(axis=1)
    crop_px = max(round(MARGIN * np.percentile(extents, EXTENT_PERCENTILE)), LEAST_CROP_PX)
    animals = max(Counter(labels.images).values())
    is_small = animals > 1 or crop_px < SMALL * np.median(shapes.max(axis=1))
    if is_small:
        # A found animal fills its crop and is centred in it, so a smaller input does, and keeps up with fast cameras.
        input_px -= INPUT_STEP_PX
    else:
        crop_px = int(np.median(shapes.max(axis=1)))
    rounded_up_px = -(-crop_px // INPUT_STEP_PX) * INPUT_STEP_PX
    return Description.model_validate(
        {
            "method": method,
            "landmarks": labels.names,
            "input_px": min(input_px, max(rounded_up_px, LEAST_CROP_PX)),
            "crop_px": crop_px,
            "image": shapes[0].tolist() if (shapes == shapes[0]).all() else None,
            "locator_scale": LOCATOR_CROP_PX / crop_px if is_small else None,
            "animals": animals,
            "any_heading": _any_heading(labels.points),
        }
    )


def crop_samples(labels: Labels, description: Description) -> Samples:
    side = SURROUNDINGS * description.input_px
    pictures = []
    points = []
    for image, own in zip(labels.images, labels.points, strict=True):
        picture = read_image(image)
        left, top, crop_px = crops.whole_square(picture.shape)
        if description.locator_scale:
            left, top, crop_px = crops.square_around(crops.middle(own), description.crop_px)
        wide = left - crop_px // 2, top - crop_px // 2, SURROUNDINGS * crop_px
        pictures.append(crops.shrink(crops.cut(picture, wide), side, side))
        points.append((own - wide[:2] + 0.5) * side / wide[2] - 0.5)
    mirror = mirror_order(labels.names)
    found = bool(description.locator_scale)
    return Samples(
        pictures,
        np.array(points),
        np.full((len(points), 2), (side - 1) / 2),
        description.input_px,
        mirror if mirror != sorted(mirror) else None,
        description.any_heading,
        shift=FOUND_SHIFT if found else WHOLE_SHIFT,
        absent=ABSENT if found else 0.0,
    )


def locator_samples(labels: Labels, description: Description) -> Samples:
    pictures = []
    centres = []
    scale = description.locator_scale or 1.0
    for image, own in zip(labels.images, labels.points, strict=True):
        picture = read_image(image)
        pictures.append(crops.shrink(picture, *(round(side * scale) for side in picture.shape[::-1])))
        centres.append((crops.middle(own) + 0.5) * pictures[-1].shape[::-1] / picture.shape[::-1] - 0.5)
    middles = np.array(centres)
    return Samples(
        pictures, middles[:, None], middles, LOCATOR_WINDOW_PX, None, False, shift=LOCATOR_SHIFT, absent=3 * ABSENT
    )
