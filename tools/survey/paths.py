"""The first tracks of some footage, and the line across their main flow."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stream.messages import Array
from stream.recording.reader import Recording

MAIN_FLOW = "across the main flow"  # in the settings, of a line that was proposed without a doubt
ENOUGH_TRACKS = 400  # that show the flow
MOST_ROWS = 200  # of a path; a longer one is thinned
TRAVEL_SHARE = 0.08  # of the picture's diagonal, which a track must cover to say where the animals go
FULL_SHARE = 0.3  # From this much on, all tracks weigh the same.
FLOW_DEG = 60  # from the flow, within which a track goes with it
MAIN_SHARE = 0.6  # of the travel that must lie along the flow, either way
PLACES = 61  # along the flow, at which the line is tried
STEADY_SHARE = 0.06  # of their span, to each side, over which as many must cross
CENTRE_PULL = 0.05  # of the count: what a line at the very edge must gain over one in the middle


class Proposal(NamedTuple):
    start: tuple[float, float]
    end: tuple[float, float]
    doubt: str = ""


def first_paths(recording: Recording, camera: str) -> list[Array]:
    """Each is (rows, 2). They are the same however far past them the recording goes."""
    paths: dict[int, list[Array]] = defaultdict(list)
    for rows in recording.messages("tracks2d", camera=camera):
        for track, xy in zip(rows.track.tolist(), rows.xy, strict=True):
            paths[track].append(xy)
        if len(paths) >= ENOUGH_TRACKS:
            break
    return [np.array(own)[np.linspace(0, len(own) - 1, min(len(own), MOST_ROWS)).astype(int)] for own in paths.values()]


def propose_line(paths: list[Array], shape: tuple[int, int]) -> Proposal:
    """It spans the picture, where the most tracks cross whole. Out is along the flow."""
    size = np.array(shape[::-1], float) - 1
    ends = np.array([(own[0], own[-1]) for own in paths]).reshape(-1, 2, 2)
    travel = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / np.linalg.norm(size)
    if not (travel > TRAVEL_SHARE).any():
        return _across(size / 2, np.array([1.0, 0]), size, "no animal crossed the picture, so the line is only a guess")
    ends, weights = ends[travel > TRAVEL_SHARE], np.minimum(travel[travel > TRAVEL_SHARE], FULL_SHARE)
    ways = (ends[:, 1] - ends[:, 0]) / np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1, keepdims=True)
    least_cosine = np.cos(np.radians(FLOW_DEG))
    flow = ways[((ways @ ways.T > least_cosine) @ weights).argmax()]
    for _ in range(3):
        flow = (weights * (ways @ flow > least_cosine)) @ ways
        flow /= np.linalg.norm(flow)
    first, last = (ends @ flow).T
    places = np.linspace(np.minimum(first, last).min(), np.maximum(first, last).max(), PLACES)
    crossing = ((first < places[:, None]) & (last > places[:, None])).sum(axis=1)
    reach = round(STEADY_SHARE * PLACES)
    steady = np.lib.stride_tricks.sliding_window_view(np.pad(crossing, reach), 2 * reach + 1).mean(axis=1)
    place = places[(steady * (1 - CENTRE_PULL * np.linspace(-1, 1, PLACES) ** 2)).argmax()]
    is_main = (
        weights @ (np.abs(ways @ flow) > least_cosine) >= MAIN_SHARE * weights.sum()
        and np.abs(weights @ ways) @ np.abs(flow) > weights.sum() / 4
    )
    doubt = "" if is_main else "the animals have no one main flow, so a line may miss many; draw an outline with --pick"
    return _across(place * flow, flow, size, doubt)


def _across(point: Array, flow: Array, size: Array, doubt: str) -> Proposal:
    """From edge to edge of the picture."""
    way = np.array([-flow[1], flow[0]])
    steps = np.sort((np.array([np.zeros(2), size]) - point) / np.where(np.abs(way) > 1e-9, way, 1e-9), axis=0)
    start, end = (np.round((point + step * way).clip(0, size)).tolist() for step in (steps[0].max(), steps[1].min()))
    return Proposal(tuple(start), tuple(end), doubt)
