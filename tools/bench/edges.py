"""Pushes each field condition until the count fails, and says how many of the wrong counts carried a warning.

Run it with `python -m tools.bench.edges`. It gives the table in docs/field.md.
"""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nodes.acquire.footage import open_footage
from nodes.count.node import CountLines
from nodes.quality.node import Quality
from nodes.segment.node import Segment
from nodes.shared.run.description import Run
from nodes.shared.run.settings import Line
from nodes.shared.simulate.render import Renderer
from nodes.shared.simulate.scene import Scene
from nodes.shared.warnings import is_warning
from nodes.track2d.node import Track2D
from nodes.wingbeat.node import Wingbeat2D
from stream.messages import Array, Event, Frame, Message, Tracks2D
from stream.node import Context, Node
from stream.topics import TOPIC_OF
from tools.bench.counts import FIRST_FRAME
from tools.rig.footage_writers import footage_name, footage_writer
from tools.rig.simulate import simulated_rig
from tools.run.describe import describe_run

# A small uncooled camera, from the preset `far`. About 40 bats cross, each in 20 frames.
BASE = {"width": 320, "height": 256, "seconds": 5, "in_view": 7, "span_px": 16, "spread": 0.12, "contrast_sigma": 60}
WALL = {"wall_warmth": 0.3, "wall_texture": 0.08}
WRONG = 0.1  # of the true count, and more than one animal

# Each condition's levels, from easy to hard, as changes to BASE.
CONDITIONS: dict[str, list[dict[str, Any]]] = {
    "contrast": [{"contrast_sigma": sigma} for sigma in (60, 40, 30, 20, 14, 7)],
    "frame rate": [{"fps": fps, "seconds": 1 + 120 / fps, "in_view": 4} for fps in (15, 12, 9, 7, 5)],
    "nearness": [{"span_px": span, "in_view": 2} for span in (30, 45, 60, 80, 110)],
    "smallness": [{"span_px": span, "in_view": 20, "contrast_sigma": 200} for span in (6, 4, 3, 2)],
    "crowding": [{"in_view": animals, "seconds": 3} for animals in (20, 40, 80, 160)],
    "foliage": [{"foliage": boughs, "foliage_warmth": 0.3} for boughs in (3, 8, 20, 50)],
    "shake": [WALL | {"shake_px": px} for px in (2, 4, 8, 16)],
    "wall warmth": [WALL | {"wall_warmth": warmth} for warmth in (0.2, 0.4, 0.6, 0.8, 1.0, 1.3)],
    "insects": [{"insects": insects} for insects in (0.3, 1, 3, 10)],
}


class Outcome(NamedTuple):
    true: int
    counted: int
    warnings: list[str]  # their kinds

    @property
    def is_wrong(self) -> bool:
        return abs(self.counted - self.true) > max(WRONG * abs(self.true), 1)


def describe_scene(level: dict[str, Any], seed: int) -> Run:
    scene = BASE | level | {"seed": seed}
    fps = scene.pop("fps", 30)
    return describe_run(simulated_rig(scene, 1, [f"fps={fps}"], "far"), live=False)


def _times_s(run: Run) -> list[float]:
    return [frame / run.fps for frame in range(round((run.settings.scene.seconds or 0) * run.fps))]


def film(run: Run, scene: Scene) -> Iterator[Array]:
    """Through a file, for the codec's sake."""
    renderer = Renderer(scene, 0)
    with tempfile.TemporaryDirectory(prefix="wingstream-edges-") as folder:
        with footage_writer(Path(folder), run.names[0], scene.settings, run.fps) as write:
            for frame, time_s in enumerate(_times_s(run)):
                write(renderer.film(frame, time_s))
        for load in open_footage(Path(folder) / footage_name(run.names[0], scene.settings)).loaders():
            yield load()


def true_count(run: Run, scene: Scene, line: Line) -> int:
    """Across a line down the picture, by the sides on which each animal is first and last in view."""
    camera = scene.cameras[0]
    first: dict[int, bool] = {}
    last: dict[int, bool] = {}
    for time_s in _times_s(run)[FIRST_FRAME:]:
        state = scene.state(time_s)
        for number, (x, y) in zip(state.animals["number"].tolist(), camera.project(state.xyz).tolist(), strict=True):
            if 0 <= x < camera.width and 0 <= y < camera.height:
                last[number] = x > line.start[0]
                first.setdefault(number, last[number])
    return sum(last.values()) - sum(first.values())


def through(node: Node, messages: Iterable[Message]) -> Iterator[Message]:
    """The messages, and after each what the node makes of it."""
    for message in messages:
        yield message
        if TOPIC_OF[type(message)].name in node.inputs:
            yield from node.process(message) or ()
    yield from node.finish() or ()


def tracked(run: Run, pictures: Iterable[Array]) -> Iterable[Message]:
    """All that one camera's stages say of its pictures, up to its tracks."""
    camera = run.names[0]
    messages: Iterable[Message] = (
        Frame(frame=frame, time_s=frame / run.fps, camera=camera, host_ns=0, pixels=pixels)
        for frame, pixels in enumerate(pictures)
    )
    for stage in (Segment, Track2D, Wingbeat2D):
        messages = through(stage(Context(camera=camera, run=run.as_dict())), messages)
    return messages


def judged(run: Run, messages: Iterable[Message], true: int) -> Outcome:
    context = Context(camera=run.names[0], run=run.as_dict())
    count = CountLines(context)
    kinds = set()
    for message in through(Quality(context), messages):
        if isinstance(message, Tracks2D) and message.frame >= FIRST_FRAME:
            list(count.process(message))
        elif isinstance(message, Event) and is_warning(message):
            kinds.add(message.kind)
    list(count.finish())
    return Outcome(true, sum(count.status()["net"].values()), sorted(kinds))


def try_level(level: dict[str, Any], seed: int) -> Outcome:
    run = describe_scene(level, seed)
    scene = Scene(run.settings.scene, run.species, run.calibration)
    return judged(run, tracked(run, film(run, scene)), true_count(run, scene, run.settings.count.lines[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103])
    parser.add_argument("--conditions", nargs="+", choices=list(CONDITIONS), default=list(CONDITIONS))
    arguments = parser.parse_args()
    outcomes = []
    for condition in arguments.conditions:
        print(f"{condition}: counted/true, with * if wrong, and the warnings")
        for level in CONDITIONS[condition]:
            tried = [try_level(level, seed) for seed in arguments.seeds]
            cells = [f"{one.counted}/{one.true}{'*' * one.is_wrong} {','.join(one.warnings)}" for one in tried]
            print(f"  {level}", *cells, sep=" | ", flush=True)
            outcomes += tried
    for name, is_wrong in (("wrong", True), ("right", False)):
        warned = [bool(one.warnings) for one in outcomes if one.is_wrong == is_wrong]
        print(f"{sum(warned)} of {len(warned)} {name} counts carried a warning")


if __name__ == "__main__":
    main()
