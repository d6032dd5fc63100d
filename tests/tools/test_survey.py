"""A count that a surveyor can sign: its line, its review in a real browser, its interval, and its times."""

import http.client
import json
import shutil
import signal
from datetime import datetime
from pathlib import Path
from urllib.parse import urlsplit

import av
import numpy as np
import pandas as pd
import pytest
import tifffile
from playwright.sync_api import expect

import stream
from nodes.shared.run.settings import Line
from tests.dots import LINE, Dots, save
from tests.support import PATIENCE_S, data, exported, quickly, refusal, rows, summary, wait_for, wingstream
from tools.bench.counts import true_net_count
from tools.survey.audit import Audit, most_unobserved
from tools.survey.clips import pictures
from tools.survey.clock import SurveyClock, Terms
from tools.survey.corrections import Entry, Review
from tools.survey.counted import CROSSING, Counted
from tools.survey.paths import propose_line
from tools.survey.survey import Answer

MARKUP = "<img src=x onerror=document.title='hit'>=owl"
FRIO = "--latitude", 29.435, "--longitude", -99.685
FILMED = {"creation_time": "2026-06-13T01:49:58Z"}  # 20:49:58 in Texas
DOTS = Dots(0)
expect.set_options(timeout=1000 * PATIENCE_S / 5)


@pytest.fixture(scope="module")
def night(made_once):
    def make(folder):
        folder.mkdir(exist_ok=True)
        save(str(folder / "clip.mp4"), (DOTS.at(n / 30) for n in range(180)), 30, metadata=FILMED)
        wingstream("count", folder / "clip.mp4", "--species", "bat", "--out", folder / "out")

    return made_once("night", make)


def opened(browser, running, title):
    page, errors = browser.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(running.printed(f"{title}: "))
    return page, errors


def place(page, x, y):
    box = page.locator("#picture").bounding_box()
    return box["x"] + x * box["width"], box["y"] + y * box["height"]


def drag(page, start, end):
    for point, action in ((start, page.mouse.down), (end, page.mouse.up)):
        page.mouse.move(*place(page, *point))
        action()


def test_a_line_is_drawn_and_three_crossings_are_corrected_and_they_last(night, browser, start):
    running = start("count", night / "clip.mp4", "--pick", "--site", MARKUP, "--out", "out", wait=False)
    page, errors = opened(browser, running, "Draw the line")
    expect(page.locator("#hint")).to_contain_text("Drag a line")
    drag(page, (0.6, 0.01), (0.6, 0.99))
    page.click("#outline")
    for corner in ((0.01, 0.01), (0.3, 0.01), (0.3, 0.99), (0.01, 0.99), (0.01, 0.01)):
        page.mouse.click(*place(page, *corner))
    page.click("#region")
    drag(page, (0.85, 0.01), (0.99, 0.99))
    page.click("#count")
    assert "This count is unchecked" in running.wait()
    measured = exported(Path("out").absolute())
    assert {name: line["net"] for name, line in summary(measured)["counts"].items()} == dict.fromkeys(
        ("line1", "outline1"), DOTS.count
    )
    assert pd.read_csv(measured / "tracks2d.csv").dropna(subset="area").x.max() < 0.87 * 240
    recorded = {path: path.read_bytes() for path in Path("out").rglob("*.mcap")}

    running = start("review", "out", "--who", MARKUP, wait=False)
    page, more_errors = opened(browser, running, "Review")
    first = wait_for(lambda: page.locator("#picture").get_attribute("data-frame"))
    expect(page.locator("#picture")).not_to_have_attribute("data-frame", first)
    for key in "xriaxu":
        page.keyboard.press(key)
    net = DOTS.count - 4
    expect(page.locator("#list")).to_contain_text("accepted")
    wait_for(lambda: len(Review(Path("out")).entries) == 6)
    running.signal(signal.SIGKILL)
    running.process.wait()

    running = start("review", "out", wait=False)
    page, _ = opened(browser, running, "Review")
    expect(page.locator("#figures")).to_contain_text(
        f"net {DOTS.count}. Corrected: {DOTS.count - 2} out, 2 in, net {net}."
    )
    assert (page.input_value("#who"), page.locator("img").count(), errors + more_errors) == (MARKUP, 0, [])
    page.click("#finish")
    running.wait()
    wingstream("export", "out", "--to", "after")
    corrections = rows(Path("after/corrections.csv"))
    assert sorted(row["action"] for row in corrections) == ["accept", "add", "reject", "reverse"]
    assert all(row["who"] == MARKUP and datetime.fromisoformat(row["when"]).tzinfo for row in corrections)
    assert pd.read_csv("after/counts.csv").query("line == 'line1'")[["net", "corrected_net"]].sum().tolist() == [
        DOTS.count,
        net,
    ]
    assert Path("after/crossings.csv").read_bytes() == (measured / "crossings.csv").read_bytes()
    assert recorded == {path: path.read_bytes() for path in Path("out").rglob("*.mcap")}
    wingstream("report", "out", "--to", "report.html")
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator(".answer").first).to_contain_text(
        f"net count of {net} after review. Wingstream measured {DOTS.count}"
    )
    expect(page.locator("h1")).to_contain_text(MARKUP)


def test_windows_are_counted_blind_and_their_total_reaches_the_report(night, browser, start):
    shutil.copytree(night / "out", "out")
    running = start("review", "out", "--who", "a tester", wait=False)
    page, errors = opened(browser, running, "Review")
    wait_for(lambda: page.locator("#picture").get_attribute("data-frame"))
    with page.expect_response("**/api/window") as answer:
        page.click("#audit-mode")
    assert "tracks" not in answer.value.text()
    for done in (1, 2):
        expect(page.locator("#window-save")).to_be_enabled()
        expect(page.locator("#figures")).not_to_contain_text("Measured")
        page.fill("#window-out", "7")
        page.keyboard.press("Enter")
        expect(page.locator("#figures")).to_contain_text(f"Windows counted: {done}.")
    expect(page.locator("#window-note")).to_have_text("Every window has been counted.")
    wingstream("report", "out", "--to", "report.html")
    assert ("A net 14 animals went out" in Path("report.html").read_text(), errors) == (True, [])


def test_review_keeps_the_monitors_rules(night, start):
    shutil.copytree(night / "out", "out")

    def status(address, body, **headers):
        link = urlsplit(address)
        connection = http.client.HTTPConnection(link.hostname, link.port)
        connection.request(
            "POST", f"/api/judge?{link.query}", json.dumps(body), {"Content-Type": "application/json"} | headers
        )
        return connection.getresponse().status

    added = {"line": "line1", "who": "a tester", "action": "add", "frame": 5, "direction": 1}
    local = start("review", "out", wait=False).printed("Review: ")
    assert local.startswith("http://127.0.0.1:")
    assert status(local, added, Origin="http://example.org") == status(local, added, Host="example.org") == 403
    for wrong in ({"who": " "}, {"action": "reject"}, {"frame": 10**6}, {"line": "other"}, {"action": "window"}):
        assert status(local, added | wrong) == 400
    guarded = start("review", "out", "--monitor", "127.0.0.1:0", wait=False).printed("Review: ")
    assert status(guarded.partition("?")[0], added) == 403
    assert not Path("out/review.jsonl").exists()
    assert status(guarded, added) == 200


def line_of(frames, length, gaps=()):
    crossings = np.zeros(len(frames), CROSSING)
    crossings["frame"], crossings["track"], crossings["direction"] = np.sort(frames), np.arange(len(frames)), 1
    return Counted("line1", "cam1", 30, range(length), crossings, np.array(gaps, int).reshape(-1, 2))


def test_a_stored_review_still_opens_and_a_torn_line_loses_nothing_else():
    shutil.copy(Path(__file__).parents[1] / "golden/2/review.jsonl", ".")
    with Path("review.jsonl").open("a") as file:
        file.write('{"format":1,"who":"a te')
    Review(Path()).add(Entry(who="a tester", line="line1", action="reverse", frame=20, track=2))
    review = Review(Path())
    answer = Answer.of(line_of([5, 10, 20], 30), review)
    assert answer.corrected.tolist() == [(5, 0, 1), (15, -1, -1), (20, 2, -1)]
    assert (answer.estimate.net, len(review.problems)) == (4, 1)


@pytest.mark.parametrize("windows", [30, 15])
def test_the_interval_holds_the_truth_of_a_counter_that_misses_more_in_a_crowd(windows):
    frames, held, narrowing = np.arange(30 * 3600), 0, []
    for seed in range(200):
        random = np.random.default_rng([windows, seed])
        bursts = np.repeat(random.gamma(3, 1 / 3, 720), 150)
        rate = (
            np.exp(-0.5 * ((frames / 30 - random.uniform(900, 2400)) / random.uniform(300, 700)) ** 2) + 0.01
        ) * bursts
        rate *= 100_000 / rate.sum()
        true = random.poisson(rate)
        seen = random.binomial(true, 1 - random.uniform(0.1, 0.5) * (1 - np.exp(-rate / 3)))
        audit, done = Audit(line_of(np.repeat(frames, seen), len(frames))), []
        for _ in range(windows if seed >= 10 else 4 * windows):
            window = audit.next_window(done, str(seed))
            out = int(true[window.frame : window.frame + window.frames].sum())
            done.append(Entry(who="a model", line="line1", action="window", out=out, **window._asdict()))
        estimate = audit.estimate(done[:windows])
        held += estimate.low <= true.sum() <= estimate.high
        if seed < 10:
            later = audit.estimate(done[: windows + estimate.more_to_halve])
            narrowing.append((later.high - later.low) / (estimate.high - estimate.low))
    print(f"\naudit: {windows} windows hold {held} of 200; more narrow it to {np.median(narrowing):.2f}")
    assert 184 <= held <= 196
    assert 0.35 < np.median(narrowing) < 0.65


def test_a_gap_is_bounded_apart_and_no_window_is_drawn_in_it():
    frames = np.arange(0, 9000, 3)
    line = line_of(frames[(frames < 3000) | (frames >= 6000)], 9000, [(3000, 6000)])
    assert (line.unobserved_s, most_unobserved(line)) == (100, pytest.approx(1000, rel=0.05))
    windows = [Audit(line).next_window([], str(seed)) for seed in range(100)]
    assert all(window.frame < 3000 or window.frame + window.frames > 6000 for window in windows)


@pytest.mark.parametrize("scene", ["near", "far", "woods", "wind", "rock"])
def test_the_proposed_line_counts_field_scenes_right(scene):
    folder = data("field-synthetic") / scene
    said = wingstream("count", folder / "cam1.mp4", "--out", "out").stderr
    recording = stream.open_recording("out")
    true = true_net_count(folder / "truth2d.csv", Line(**recording.run["rig"]["count"]["lines"][0]))
    net = sum(int(report.direction.sum()) for report in recording.messages("crossings") if report.frame > 29)
    print(f"\nproposed: {scene} {net} of {true}")
    assert net == pytest.approx(true, rel=0.03)
    assert "interlaced" not in said


@pytest.mark.parametrize("degrees", [0, 90, 180, 235])
def test_out_is_along_the_flow_whatever_returns_or_stays(degrees):
    random = np.random.default_rng(degrees)
    way = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    signs = [1] * 60 + [-1] * 20 + [0] * 100
    paths = [
        random.normal(250, 20, 2) + np.outer(np.linspace(-150, 150, 9), sign * way + random.normal(0, 0.03, 2))
        for sign in signs
    ]
    start, end, doubt = propose_line(paths, (500, 500))
    x, y = np.subtract(end, start)
    assert (np.array([y, -x]) @ way / np.hypot(x, y), doubt) == (pytest.approx(1, abs=0.01), "")
    star = [250 + np.outer(np.linspace(0, 200, 9), (np.cos(angle), np.sin(angle))) for angle in np.arange(0, 6.28, 0.1)]
    assert "--pick" in propose_line(star, (500, 500)).doubt


def test_times_come_from_the_footage_in_the_sites_zone(night):
    wingstream("export", night / "out", "--to", "tables", *FRIO, "--bin", "5s")
    found, bins = json.loads(Path("tables/survey.json").read_text()), pd.read_csv("tables/counts.csv")
    assert bins.clock.tolist() == ["2026-06-12T20:49:58-05:00", "2026-06-12T20:50:00-05:00"]
    assert (bins.observed_s.tolist(), bins.net.sum()) == ([2, 4], DOTS.count)
    assert found["lines"]["line1"]["first"]["after_sunset_min"] == pytest.approx(11, abs=0.6)
    assert "2026-06-12T20:15" in refusal("report", night / "out", "--to", "a.html", "--start", "8pm")


@pytest.mark.parametrize(
    ("place", "start", "almanac"),
    [  # The sunsets are from the U.S. Naval Observatory's yearly tables.
        (
            (43 + 40 / 60, -79 - 25 / 60, None),
            "2001-04-01T19:00",
            "2001-04-01T19:45-04:00",
        ),  # Toronto's clocks have just changed.
        ((43 + 40 / 60, -79 - 25 / 60, None), "2001-04-02T01:30", "2001-04-01T19:45-04:00"),  # past midnight
        ((36 + 57 / 60, -112 - 31 / 60, None), "2023-01-01T17:00", "2023-01-01T17:24-07:00"),  # Fredonia, Arizona
        ((-60, -150, "Pacific/Tahiti"), "2019-06-20T14:00", "2019-06-21T00:58Z"),
        ((-60, -150, "America/Phoenix"), "2019-12-20T23:00", "2019-12-21T07:24Z"),  # The sun sets after midnight.
    ],
)
def test_sunset_is_within_a_minute_of_the_almanac(night, place, start, almanac):
    clock = SurveyClock.of(stream.open_recording(night / "out"), Terms(None, *place, start))
    assert abs((clock.at(clock.sunset_s) - datetime.fromisoformat(almanac)).total_seconds()) <= 60


def test_a_night_runs_on_through_a_change_of_the_clocks(night):
    clock = SurveyClock.of(stream.open_recording(night / "out"), Terms(None, 43.667, -79.417, None, "2001-03-31T23:00"))
    assert [clock.text(3600 * hours, "%d %H:%M %Z") for hours in (2, 3)] == ["01 01:00 EST", "01 03:00 EDT"]
    assert clock.after_sunset_min(3 * 3600) - clock.after_sunset_min(0) == pytest.approx(180)


def test_without_a_time_none_is_made_up_and_a_loop_is_disclosed():
    save("a.mp4", (DOTS.at(n / 30) for n in range(40)), 30)
    quickly("run", "a.mp4", "--realtime", "--loop", 2, *LINE, "--out", "out")
    wingstream("report", "out", "--to", "a.html", *FRIO)
    text = Path("a.html").read_text()
    assert ("does not say when" in text, "--loop" in text, "Sunset" in text) == (True, True, False)


def test_a_season_has_one_table_of_nights_by_site(night):
    for name, site, day in (("a", "Ney", 14), ("b", "Frio", 13), ("c", "Frio", 12)):
        quickly(
            "run",
            night / "clip.mp4",
            *LINE,
            "--meta",
            f"site={site}",
            "--start",
            f"2026-06-{day} 23:59",
            "--out",
            f"season/{name}",
        )
    Path("season/season.csv").write_text("input,folder,status,problem\nd.mp4,d,failed,not footage\n")
    wingstream("report", "season", "--to", "season.html", *FRIO)
    nights = [(row["site"], row["night"], row["count"], row["problem"]) for row in rows(Path("season_nights.csv"))]
    counted = [(site, f"2026-06-{day}", str(DOTS.count), "") for site, day in (("Frio", 12), ("Frio", 13), ("Ney", 14))]
    assert nights == [("", "", "", "not footage"), *counted]
    assert all(text in Path("season.html").read_text() for text in ("<h2>Frio</h2>", "<h2>Ney</h2>", "not footage"))


@pytest.mark.parametrize(
    ("names", "codec"),
    [
        (["a.mp4"], "libx264"),
        (["a.ts"], "mpeg2video"),
        (["a.avi"], "mjpeg"),
        (["GX010001.MP4", "GX020001.MP4"], "libx264"),
    ],
)
def test_a_clip_from_the_footage_shows_the_frames_that_were_tracked(names, codec):
    dots = Dots(1, until_s=12, noise=0)
    each = 360 // len(names)
    files = [
        save(name, (dots.at((part * each + n) / 30) for n in range(each)), 30, codec) for part, name in enumerate(names)
    ]
    quickly("run", *files, "--out", "out")
    recording = stream.open_recording("out")
    for frames in (range(170, 190), range(300, 330, 4)):
        source, found = pictures(recording, recording.cameras[0], frames)
        errors = {
            frame: np.abs(
                pixels - (16 + dots.at(frame / 30) * (219 / 255))
                if codec != "mjpeg"
                else pixels - 1.0 * dots.at(frame / 30)
            ).max()
            for frame, pixels in found
        }
        assert (source, list(errors), max(errors.values()) < 45) == ("footage", list(frames), True)


def test_the_film_shows_the_line_and_the_running_count(night):
    wingstream("export", night / "out", "--format", "mp4", "--to", ".")
    with av.open("clip_tracks.mp4") as film:
        frames = [frame.to_ndarray(format="rgb24").astype(int) for frame in film.decode(video=0)]
    early, later, last = ((frame[..., 0] - frame[..., 2] > 40) for frame in (frames[5], frames[15], frames[-1]))
    assert early[40:].any(axis=1).all()
    assert (early != last)[18:32].sum() > 3 * (early != later)[18:32].sum() + 50


def test_a_higher_sensitivity_finds_fainter_animals():
    dots = Dots(2, noise=0)
    noise = np.random.default_rng(0).normal(1000, 30, (180, 180, 240))
    tifffile.imwrite("a.tif", np.uint16(noise + [dots.at(n / 30) for n in range(180)]))
    nets = []
    for sensitivity in (0.3, 1.2):
        quickly("run", "a.tif", "--fps", 30, *LINE, "--set", f"segment.sensitivity={sensitivity}", "--out", sensitivity)
        nets.append(summary(exported(Path(str(sensitivity)).absolute()))["counts"]["line1"]["net"])
    assert nets[0] < dots.count / 2 < nets[1]
