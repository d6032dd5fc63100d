import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from nodes.shared.body.species import load_species
from nodes.shared.run.description import CameraDescription, Run
from nodes.shared.run.settings import Settings
from nodes.shared.tracking import kalman
from nodes.shared.tracking.assignment import CANDIDATES, assign, make_grid, offer, within
from nodes.shared.tracking.rows import DIRECTIONS
from nodes.sync.node import Synchronize
from stream import Context
from stream.messages import Timeout, View

SEEDS = st.integers(0, 10_000)
THREE_CAMERAS = Run(
    settings=Settings(cameras=[{"name": name, "simulated": True} for name in "abc"]),
    species=load_species("tadarida"),
    fps=100.0,
    cameras=[CameraDescription(name=name, width=64, height=64) for name in "abc"],
    calibration=[],
)


@given(SEEDS, st.sampled_from([2, 3]))
def test_the_filter_agrees_with_filterpy(seed, n):
    random, theirs, dt, density = np.random.default_rng(seed), KalmanFilter(2 * n, 2), 0.04, 7.0
    theirs.x, theirs.F = random.normal(size=2 * n), np.eye(2 * n) + dt * np.eye(2 * n, k=n)
    theirs.Q = Q_continuous_white_noise(2, dt, density, block_size=n, order_by_dim=False)
    state, covariance = theirs.x.copy(), theirs.P.copy()
    for _ in range(20):
        rows, values = random.normal(size=(2, n)), random.normal(size=2)
        theirs.predict()
        theirs.update(values, R=0.3, H=np.hstack([rows, np.zeros((2, n))]))
        kalman.predict(state, covariance, dt, density)
        for row, value in zip(rows, values, strict=True):
            kalman.update(state, covariance, row, value, 0.3, np.empty(2 * n))
    np.testing.assert_allclose(state, theirs.x, atol=1e-9)
    np.testing.assert_allclose(covariance, theirs.P, atol=1e-9)


@given(SEEDS, st.integers(0, 40), st.integers(1, 40))
def test_assignment_is_as_cheap_as_scipys(seed, rows, count):
    random, dense = np.random.default_rng(seed), np.zeros((rows, count))
    columns, costs = np.zeros((rows, CANDIDATES), np.int64), np.zeros((rows, CANDIDATES))
    for row in range(rows):
        for column in random.permutation(count)[: random.integers(CANDIDATES + 1)]:
            dense[row, column] = min(random.integers(-12, 3) / 3, 0)
            offer(columns, costs, row, column, dense[row, column])
    chosen = assign(columns, costs, count)
    taken = chosen[chosen >= 0]
    assert len(set(taken)) == len(taken)
    assert dense[chosen >= 0, taken].sum() == pytest.approx(dense[linear_sum_assignment(dense)].sum())


@given(SEEDS, st.integers(0, 200), st.floats(0, 400))
def test_the_grid_finds_what_all_pairs_would(seed, count, radius):
    random = np.random.default_rng(seed)
    points, (x, y), found = random.uniform(0, 500, (count, 2)), random.uniform(-100, 600, 2), np.empty(count, np.int64)
    points[::17] = np.nan
    near = found[: within(make_grid(points), points, x, y, radius, found)]
    assert sorted(near) == np.flatnonzero(np.hypot(*(points - (x, y)).T) <= radius).tolist()


def view(camera, frame):
    return View(
        camera=camera,
        frame=frame,
        host_ns=0,
        published_frame=frame,
        track=np.array([frame]),
        slot=np.zeros(1),
        xy=np.zeros((1, 2)),
        area=np.ones(1),
        clarity=np.ones(1),
        flap=np.zeros((1, 2)),
        outline=np.zeros((1, DIRECTIONS)),
    )


@given(st.randoms(use_true_random=True))
def test_sets_hold_one_instant_whatever_the_order_of_arrival(random):
    sent = {camera: sorted(random.sample(range(30), 24)) for camera in "abc"}
    queues = {camera: [view(camera, frame) for frame in frames] for camera, frames in sent.items()}
    queues["b"].insert(0, Timeout(camera="b", frame=10, last_frame=14))
    node, made = Synchronize(Context(run=THREE_CAMERAS.as_dict())), []
    while waiting := [queue for queue in queues.values() if queue]:
        made += node.process(random.choice(waiting).pop(0))
    made += node.finish()
    sets, late = ([message for message in made if hasattr(message, field)] for field in ("present", "fault"))
    assert sum(event.data["frames"] for event in late) == sum(10 <= frame <= 14 for frame in sent["b"])
    sent["b"] = [frame for frame in sent["b"] if not 10 <= frame <= 14]
    assert [s.frame for s in sets] == sorted({frame for frames in sent.values() for frame in frames})
    for s in sets:
        assert set(s.track) == {s.frame}
        assert s.present.tolist() == [s.frame in frames for frames in sent.values()]
