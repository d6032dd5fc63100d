"""The lines and outlines across which a recording counted."""

from typing import Any

import numpy as np

from stream.messages import Array
from stream.recording.reader import Recording

ARROW_SHARE = 0.15  # along a line, at which its arrow stands; animals are usually in the middle


def counting_shapes(recording: Recording) -> list[dict[str, Any]]:
    """As the settings have them, with those that were drawn during the run."""
    count = recording.run["rig"]["count"]
    drawn = [line for change in recording.messages("changes") if change.key == "count.lines" for line in change.value]
    return list({shape["name"]: shape for shape in (*count["lines"], *drawn, *count.get("outlines", ()))}.values())


def drawing(shape: dict[str, Any], height: int, width: int) -> tuple[Array, Array, Array]:
    """Its points in turn; a place on it; and the direction that is out there, of length 1."""
    points = np.array(
        [*shape["corners"], shape["corners"][0]] if "corners" in shape else [shape["start"], shape["end"]], float
    )
    edge = np.linalg.norm(points[:-1] + points[1:] - (width, height), axis=1).argmin()  # nearest to the middle
    x, y = way = points[edge + 1] - points[edge]
    area = points[:-1, 0] @ points[1:, 1] - points[1:, 0] @ points[:-1, 1] if "corners" in shape else 1
    return (
        points,
        points[edge] + way * (0.5 if "corners" in shape else ARROW_SHARE),
        np.sign(area) * np.array([y, -x]) / np.hypot(x, y),
    )
