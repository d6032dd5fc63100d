import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.count.boundary import Boundary
from nodes.shared.run.settings import Line, Plane
from nodes.shared.totals import Totals
from stream.messages import Message

DOWNWARDS = Line(name="exit", camera="cam", start=(50, 0), end=(50, 100))


def counted(points, spec=DOWNWARDS, hysteresis=4.0, frames=None):
    boundary, totals, messages = Boundary(spec, hysteresis), Totals(100.0), []
    for frame, point in zip(frames or range(len(points)), points, strict=True):
        rows = Message(frame=frame, time_s=frame / 100)
        messages += boundary.step(rows, np.array([7]), np.array([point], float), observed=True)
    for message in [*messages, *boundary.close()]:
        totals.add(message)
    return totals["exit"]


@pytest.mark.parametrize(
    ("xs", "out", "back"),
    [
        ([30, 70], 1, 0),
        ([70, 30], 0, 1),
        ([30, *[49, 52] * 20, 70], 1, 0),
        ([30, 70, 30, 70], 2, 1),
        ([30, 52, 30], 0, 0),
    ],
)
def test_an_animal_that_hovers_or_circles_back_nets_correctly(xs, out, back):
    line = counted([(x, 40) for x in xs])
    assert (line.out, line.back) == (out, back)


def test_an_animal_that_passes_beyond_the_lines_end_is_not_counted():
    assert counted([(30, 120), (70, 120)]).out == 0


@given(st.lists(st.floats(-3, 3), min_size=2, max_size=40), st.floats(0, 2))
def test_the_net_count_across_a_plane_is_the_change_of_side(heights, hysteresis):
    plane = Plane(name="exit", point=(5, 5, 0), normal=(0, 0, 2))
    totals = counted([(1, 2, z) for z in heights], plane, hysteresis).totals()
    assert totals["net"] == (heights[-1] > 0) - (heights[0] > 0)


def test_time_without_frames_is_not_observed_rather_than_zero():
    frames = [*range(100), *range(300, 400)]
    line = counted([(10, 10)] * 200, frames=frames)
    assert line.totals()["observed_s"] == 2.0
    rates = line.curve(3.99)["per_minute"]
    assert rates[:2] + rates[6:] == [0] * 4
    assert rates[2:6] == [None] * 4
