"""Stores a simulated camera's pictures: exactly in a TIFF stack, or as H.264 video, as many thermal cameras do."""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
import tifffile

from nodes.shared.run.settings import SceneSettings
from stream.messages import Array

Write = Callable[[Array], object]
B_FRAMES = 2
NO_COLOUR = 128
RATE_DENOMINATOR = 1001  # as in 29.97 frames a second


def footage_name(camera: str, scene: SceneSettings) -> str:
    return f"{camera}.mp4" if scene.crf else f"{camera}.tif"


@contextlib.contextmanager
def footage_writer(folder: Path, camera: str, scene: SceneSettings, fps: float) -> Iterator[Write]:
    path = folder / footage_name(camera, scene)
    if scene.crf:
        with _video_writer(path, scene, fps) as write:
            yield write
    else:
        with tifffile.TiffWriter(path, bigtiff=True) as stack:
            yield lambda picture: stack.write(picture, metadata=None)


@contextlib.contextmanager
def _video_writer(path: Path, scene: SceneSettings, fps: float) -> Iterator[Write]:
    """One thread and no code for a certain processor, so that a seed always gives the same file."""
    import av

    key_frames = max(round(scene.key_frame_s * fps), 1)
    options = {
        "preset": "veryfast",
        "crf": str(scene.crf),
        "color_range": "pc",
        "x264-params": f"threads=1:cpu-independent=1:keyint={key_frames}:scenecut=0:bframes={B_FRAMES}:b-adapt=0",
    }
    with av.open(str(path.absolute()), "w") as container:
        stream = container.add_stream("libx264", Fraction(fps).limit_denominator(RATE_DENOMINATOR), options)

        def write(picture: Array) -> None:
            height, width = picture.shape
            if not stream.codec_context.is_open:
                stream.width, stream.height, stream.pix_fmt = width, height, "yuv420p"
            planes = np.vstack([picture, np.full((height // 2, width), NO_COLOUR, np.uint8)])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv420p")))

        yield write
        container.mux(stream.encode(None))
