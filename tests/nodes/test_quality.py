import dataclasses
import shlex

import numpy as np
import pytest

from nodes.quality.node import AGAIN_S, Quality
from nodes.shared.body.species import load_species
from stream.messages import Change, Detections, Event, Tracks2D
from stream.node import Context
from tests.support import exported, quickly, summary, wingstream
from tools.bench.edges import through, try_level
from tools.run.request import Request, resolve_settings

FPS = 30
LINE = {"name": "exit", "camera": "cam", "start": [320, 0], "end": [320, 480]}


def stream_of(frame, step_px=10, every=3):
    """Animals that cross the picture from left to right, each in its own lane: id, x and y."""
    numbers = np.arange(frame // every - 640 // (step_px * every) - 1, frame // every + 1)
    x = (frame - numbers * every) * step_px
    return np.column_stack([numbers + 1000, x, 40 + numbers * 37 % 300])[x < 640]


def filmed(animals=stream_of, frames=150, strays=lambda frame: [], strength=8.0, box_px=8, shared=1, shift_px=0.0):
    for frame in range(frames):
        when = {"frame": frame, "time_s": frame / FPS, "camera": "cam", "published_frame": frame}
        rows = np.reshape(animals(frame), (-1, 3))
        xy = np.concatenate([rows[:, 1:], np.reshape(strays(frame), (-1, 2))]).astype(float)
        ones = np.ones(len(xy))
        unused = dict.fromkeys(("flap", "outline", "pixels", "contrast"), np.zeros(0))
        found = {
            "area": 25 * ones,
            "peak": 50 * ones,
            "strength": strength * ones,
            "blob": np.arange(len(xy)) // shared,
        }
        boxes = np.full((len(xy), 4), box_px)
        yield Detections(**when, **unused, **found, host_ns=0, xy=xy, boxes=boxes, noise=2.0, shift_px=[shift_px, 0.0])
        unused = dict.fromkeys(("wingbeat_hz", "wingbeat_confidence", "wing_signal"), np.zeros(0))
        yield Tracks2D(**when, **unused, track=rows[:, 0].astype(int), xy=xy[: len(rows)], area=25 * ones[: len(rows)])


def told(messages, lines=(LINE,)):
    rig = {"cameras": [{"name": "cam", "simulated": True}], "count": {"lines": list(lines)}}
    cameras = [{"name": "cam", "height": 480, "width": 640}]
    species = load_species("tadarida").model_dump()
    run = {"rig": rig, "species": species, "fps": FPS, "cameras": cameras, "calibration": []}
    return [said for said in through(Quality(Context(camera="cam", run=run)), messages) if isinstance(said, Event)]


def hidden_at_the_line(frame):
    rows = stream_of(frame)
    rows[rows[:, 1] > 320, 0] += 5000
    return rows[abs(rows[:, 1] - 320) > 15]


def both_ways(frame):
    rows = stream_of(frame)
    rows[:, 1] = np.where(rows[:, 0] % 2, rows[:, 1], 639 - rows[:, 1])
    return rows


def scattered(frame):
    return np.random.default_rng(frame).uniform((0, 0), (640, 480), (20, 2))


def test_a_sound_run_is_told_nothing():
    assert told(filmed(frames=900)) == []


@pytest.mark.parametrize("frames", [60, 600])
@pytest.mark.parametrize(
    ("kind", "scene"),
    [
        ("faint", {"strength": 1.1}),
        ("overlap", {"shared": 2}),
        ("shake", {"shift_px": 12.0}),
        ("broken", {"animals": hidden_at_the_line}),
        ("brief", {"animals": lambda frame: stream_of(frame, step_px=150)}),
        ("untracked", {"animals": lambda frame: stream_of(frame, every=12), "strays": scattered}),
        ("large", {"animals": lambda frame: stream_of(frame, every=12), "strays": scattered, "box_px": 60}),
    ],
)
def test_each_sign_is_told_once_with_a_remedy_in_short_clips_and_long(kind, scene, frames):
    (event,) = told(filmed(frames=frames, **scene))
    assert (event.kind, event.fault, event.camera) == (kind, True, "cam")
    assert event.remedy
    assert event.data


def test_a_sign_that_lasts_is_told_again_rarely():
    slowly = (dataclasses.replace(message, time_s=float(message.frame)) for message in filmed(frames=700, strength=1.1))
    first, second = told(slowly)
    assert second.time_s - first.time_s >= AGAIN_S


@pytest.mark.parametrize(("kind", "scene"), [("shake", {"shift_px": 1.0}), ("mixed", {"animals": both_ways})])
def test_what_need_not_spoil_a_count_is_a_note(kind, scene):
    (event,) = told(filmed(**scene))
    assert (event.kind, event.fault) == (kind, False)


def test_faint_spots_that_make_no_track_are_not_taken_for_fast_animals():
    (event,) = told(filmed(lambda frame: stream_of(frame, every=12), strays=scattered, strength=1.1))
    assert event.kind == "faint"


def test_the_line_that_is_advised_gets_no_warning():
    (event,) = told(filmed(hidden_at_the_line))
    place = event.data["better_line"]
    assert event.remedy.endswith("--line cam:{},{},{},{}".format(*place))
    assert told(filmed(hidden_at_the_line), [LINE | {"start": place[:2], "end": place[2:]}]) == []


def test_a_line_that_is_drawn_during_the_run_is_watched():
    drawn = Change(camera="cam", frame=100, key="count.lines", value=[LINE])
    events = told([drawn, *filmed(hidden_at_the_line, 300)], lines=[])
    assert [(event.kind, event.frame >= 100) for event in events if event.fault] == [("broken", True)]


def test_restless_ground_under_the_line_is_given_as_a_setting_that_works(tmp_path):
    (event,) = told(filmed(strays=lambda frame: [(322, 430)]))
    (tmp_path / "rig.yaml").write_text("{format: 1, fps: 30, cameras: [{name: cam, simulated: true}]}")
    assignments = shlex.split(event.remedy.partition("--set")[2])
    (region,) = resolve_settings(Request([tmp_path / "rig.yaml"], assignments=assignments)).segment.ignore
    left, top, right, bottom = region.box
    assert event.kind == "restless"
    assert left < 322 < right
    assert 380 < top < 430 < bottom


def test_a_run_that_finds_nothing_says_what_it_saw():
    (event,) = told(filmed(lambda frame: [], 40, strays=lambda frame: [(9, 9)] * (frame % 10 == 0)))
    assert (event.kind, event.data) == ("empty", {"frames": 40, "spots": 4, "peak": 50, "noise": 2})


def test_the_wait_before_and_after_an_emergence_casts_no_doubt_on_it():
    def blotched(message):
        if isinstance(message, Tracks2D):
            return message
        is_blotch = np.arange(len(message.xy)) >= len(message.xy) - 2
        peak, strength = np.where(is_blotch, 5, 50), np.where(is_blotch, 1.1, 8)
        return dataclasses.replace(message, peak=peak, strength=strength)

    def emergence(frame):
        rows = stream_of(frame)
        return rows[(rows[:, 0] > 1300) & (rows[:, 0] < 1340)]

    events = told(map(blotched, filmed(emergence, 3000, lambda frame: scattered(frame)[:2])))
    assert [(event.kind, event.fault) for event in events] == [("faint", False)]


def test_lost_frames_break_no_tracks():
    assert told(message for message in filmed(frames=600) if message.frame % 40 < 20) == []


def test_what_is_told_does_not_depend_on_how_far_detections_run_ahead():
    messages = list(filmed(hidden_at_the_line, 300, scattered, strength=1.1))
    ahead = sorted(messages, key=lambda message: message.frame + 50 * isinstance(message, Tracks2D))
    assert told(ahead) == told(messages) != []


def test_detections_of_an_old_recording_are_judged_without_their_strength():
    old = dict.fromkeys(("strength", "noise", "shift_px"))
    messages = [dataclasses.replace(one, **old) if isinstance(one, Detections) else one for one in filmed(shared=2)]
    assert [event.kind for event in told(messages)] == ["overlap"]


def test_a_count_beyond_the_edge_carries_a_warning_and_one_within_it_none():
    easy, hard = (try_level({"contrast_sigma": sigma}, seed=7) for sigma in (60, 7))
    assert (easy.is_wrong, easy.warnings) == (False, [])
    assert hard.is_wrong
    assert hard.warnings


def test_a_warning_reaches_the_terminal_the_summary_and_the_report_and_replays_once(tmp_path):
    scene = "--in-view", 0, "--cameras", 1, "--seconds", 0.5, "--set", "scene.width=96", "--set", "scene.height=64"
    wingstream("simulate", *scene, "--out", "scene")
    printed = wingstream("run", "scene/rig.yaml", "--record", "patches", "--out", "out").stderr
    (warning,) = summary(exported(tmp_path / "out"))["warnings"]
    assert warning["kind"] == "empty"
    assert warning["text"] in printed.partition("The results may be wrong")[2]
    wingstream("report", "out", "--to", "report.html")
    assert warning["text"] in (tmp_path / "report.html").read_text().partition("<h2>Counts")[0]
    quickly("replay", "out", "--out", "patches")
    quickly("replay", "patches", "--out", "results")
    for replay in ("patches", "results"):
        again = summary(exported(tmp_path / replay))
        assert again["warnings"] == [warning]
        assert [event["kind"] for event in again["events"]].count("empty") == 1
