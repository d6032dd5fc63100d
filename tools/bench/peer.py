"""What a Python user would assemble today: MOG2, connected components, trackpy, and an FFT of each track's shape."""

import importlib.util
import itertools
import time
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from nodes.acquire.footage import open_footage
from stream.errors import InputError
from stream.messages import Array
from tools.bench.accuracy import FIRST_FRAME, read_table, score_2d
from tools.bench.baselines import eight_bits

FRAMES = 132  # about a second of the usual scene
MIN_AREA_PX = 8  # of a component that counts as an animal
SEARCH_PX = 12  # trackpy's range about a predicted place
MEMORY_FRAMES = 3  # for which it keeps a track that is not seen
MIN_FRAMES = 40  # of a track that is given a wingbeat
LOWEST_HZ = 6  # of the band in which that is sought
HIGHEST_HZ = 18
FFT_LENGTH = 2048  # A track is padded to this, for finer steps in frequency.


def has_peer() -> bool:
    return importlib.util.find_spec("trackpy") is not None


def _linker() -> Any:
    try:
        import trackpy.predict
    except ImportError:
        raise InputError("bench --sweep compares with trackpy; install it with 'pip install trackpy'") from None
    trackpy.quiet()
    return trackpy.predict.NearestVelocityPredict()


def _wingbeat_hz(heights: Array, fps: float) -> float:
    if len(heights) < MIN_FRAMES:
        return np.nan
    power = np.abs(np.fft.rfft((heights - heights.mean()) * np.hanning(len(heights)), FFT_LENGTH))
    rates = np.fft.rfftfreq(FFT_LENGTH, 1 / fps)
    return float(rates[np.where((rates > LOWEST_HZ) & (rates < HIGHEST_HZ), power, 0).argmax()])


def measure_peer(footage: Path, scene: Path, camera: str, fps: float) -> dict[str, float]:
    """CPU for one camera's frame, and 2D accuracy. It is offline, and has neither 3D nor pose."""
    linker = _linker()
    import pandas as pd

    cv2.setNumThreads(1)
    frames = eight_bits([load() for load in itertools.islice(open_footage(footage).loaders(), FRAMES)])
    subtractor = cv2.createBackgroundSubtractorMOG2(detectShadows=False)
    tables = []
    began = time.thread_time()
    for frame, pixels in enumerate(frames):
        _, _, stats, centres = cv2.connectedComponentsWithStats(subtractor.apply(pixels))
        kept = np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] >= MIN_AREA_PX) + 1
        if frame >= FIRST_FRAME // 2 and len(kept):  # MOG2's first masks are noise.
            tables.append(pd.DataFrame({"x": centres[kept, 0], "y": centres[kept, 1], "frame": frame}))
    rows = pd.concat(linker.link_df_iter(tables, SEARCH_PX, memory=MEMORY_FRAMES, adaptive_stop=2, adaptive_step=0.8))
    rows["wingbeat_hz"] = rows.groupby("particle").y.transform(lambda y: _wingbeat_hz(np.diff(y), fps))
    cpu_ms = 1000 * (time.thread_time() - began) / len(frames)
    rows = rows[rows.frame >= FIRST_FRAME].assign(camera=camera).rename(columns={"particle": "track"})
    truth = read_table(scene / "truth2d.csv")
    own = (truth["camera"] == camera) & (truth["frame"] < len(frames))
    scores = score_2d({n: c[own] for n, c in truth.items()}, {name: rows[name].to_numpy() for name in rows})
    return {"cpu_ms": cpu_ms, **{f"2d_{name}": float(value) for name, value in scores.items()}}
