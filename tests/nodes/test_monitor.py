"""The monitor, in a real browser, against a real graph."""

import http.client
import signal
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

import stream
from nodes.monitor.preview import shrink
from tests.dots import LINE, Dots, save
from tests.support import PATIENCE_S, exported, quickly, rows, summary, table_bytes, wait_for, wingstream

MARKUP = "<img src=x onerror=document.title='hit'><b>owl</b>"
SLOW_SCENE = "--fps", 40, "--realtime", "--loop", 10_000  # so that the browser has a core too
expect.set_options(timeout=1000 * PATIENCE_S / 5)


def changes(page, selector):
    before = wait_for(lambda: page.locator(selector).first.get_attribute("data-frame"))
    expect(page.locator(selector).first).not_to_have_attribute("data-frame", before)


def drag(page, tool, start, end):
    page.click(tool)
    box = page.locator("#cameras canvas").nth(1).bounding_box()
    for (x, y), action in ((start, page.mouse.down), (end, page.mouse.up)):
        page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
        action()


def previews(running):
    return running.status()["nodes"]["preview:cam1"]["previews"]


def test_a_run_is_watched_steered_and_stopped_and_its_changes_replay(browser, rig, start, tmp_path):
    running = start("run", rig(meta={"site": MARKUP}), *SLOW_SCENE, "--record", "full", "--out", "out")
    running.reach(40)
    assert previews(running) == 0
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.goto(running.printed("Monitor: "))
    expect(page.locator("#state")).to_have_text("Live")
    changes(page, "#cameras canvas")
    changes(page, "#scene")
    drag(page, "#draw-line", (0.5, 0.02), (0.5, 0.98))
    wait_for(lambda: (count := page.inner_text("#count")).isdigit() and int(count) >= 3)
    drag(page, "#draw-region", (0.7, 0.02), (0.98, 0.98))
    expect(page.locator("#drawn button")).to_have_count(2)
    expect(page.locator("#sensitivity-now")).to_have_text("1")
    page.locator("#sensitivity").press("ArrowRight")
    wait_for(lambda: page.click("#next") or "m/s" in page.inner_text("#animal-facts"))
    expect(page.locator("#animal-errors")).to_contain_text("Error bars: position ±")
    expect(page.locator("#measured li")).to_contain_text(["wings and body", "body only", "position only"])
    page.fill("#note", MARKUP)
    page.press("#note", "Enter")
    expect(page.locator("#events")).to_contain_text(MARKUP)
    expect(page.locator("#site")).to_contain_text(MARKUP)
    page.click("text=Remove line1")
    expect(page.locator("#count-title")).to_have_text("Net count: line1 (removed)")
    drag(page, "#draw-line", (0.8, 0.1), (0.8, 0.9))
    expect(page.locator("#count-title")).to_have_text("Net count: line2")
    expect(page.locator("#banners")).to_contain_text("cover 100% of line2")
    running.advance(20)
    running.signal(signal.SIGINT)
    log = running.wait()
    expect(page.locator("#state")).to_have_text("Stopped")
    expect(page.locator("#record")).to_be_disabled()
    expect(page.locator("#sensitivity-now")).to_have_text("1.04")
    assert (page.title(), page.locator("img").count(), errors) == ("Wingstream", 0, [])

    tables = exported(tmp_path / "out")
    assert MARKUP in [event["text"] for event in summary(tables)["events"] if event["kind"] == "note"]
    assert {change["key"] for change in summary(tables)["changes"]} == {
        "count.lines",
        "segment.ignore",
        "segment.sensitivity",
    }
    assert list(stream.open_recording("out").messages("tracks2d", camera="cam2"))[-1].xy[:, 0].max(initial=0) < 380
    quickly("replay", "out", "--out", "same")
    assert table_bytes(exported(tmp_path / "same"))["crossings.csv"] == table_bytes(tables)["crossings.csv"]
    counts = summary(tables)["counts"]
    assert f"line1: {counts['line1']['net']}." in log
    assert counts["line2"]["observed_s"] == 0
    quickly("replay", "out", "--line", "cam2:200,0,200,287", "--out", "again")
    again = exported(tmp_path / "again")
    assert [row for row in rows(again / "crossings.csv") if row["line"] != "line3"] == rows(tables / "crossings.csv")
    assert summary(again)["counts"]["line3"]["observed_s"] > counts["line1"]["observed_s"]

    wingstream("report", "out", "--to", "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".counts td").nth(3)).to_have_text(str(summary(tables)["counts"]["line1"]["net"]))
    expect(page.locator("h1")).to_contain_text(MARKUP)
    expect(page.locator("body")).to_contain_text("Counting lines: line1 in cam2, (")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 8


def test_a_warning_is_shown_beside_the_count(browser, start):
    scene = "--set", "scene.width=256", "--set", "scene.height=192", "--set", "scene.in_view=200"
    wingstream("simulate", "--preset", "far", "--seconds", 2, *scene, "--out", "scene")
    running = start("run", "scene/rig.yaml", *SLOW_SCENE, "--out", "out")
    page = browser.new_page()
    page.goto(running.printed("Monitor: "))
    expect(page.locator("#doubts")).to_be_visible()
    running.signal(signal.SIGINT)
    assert page.locator("#warnings small").first.inner_text() in running.wait()


def test_an_open_monitor_needs_its_token_and_a_dead_run_is_never_shown_as_live(browser, scene, start, tmp_path):
    running = start("run", scene / "cam1.tif", *SLOW_SCENE, "--monitor", "127.0.0.1:0", "--out", "out")
    link = urlsplit(running.printed("Monitor: "))

    def status(path, **headers):
        connection = http.client.HTTPConnection(link.netloc)
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status

    assert status(f"/?{link.query}") == 200
    assert [status(path) for path in ("/", "/live", "/main.js", "/?token=guess")] == [403] * 4
    assert status(f"/?{link.query}", Host="elsewhere.example") == 403
    assert status(f"/live?{link.query}", Origin="http://elsewhere.example") == 403
    page = browser.new_page(viewport={"width": 390, "height": 844})
    page.goto(link.geturl())
    changes(page, "#cameras canvas")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    running.signal(signal.SIGSTOP)
    expect(page.locator("#state")).to_have_text("No connection")
    running.signal(signal.SIGCONT)
    expect(page.locator("#state")).to_have_text("Live")
    running.signal(signal.SIGINT)
    running.wait()
    token = link.query.partition("=")[2].encode()
    assert not any(token in path.read_bytes() for path in (tmp_path / "out").rglob("*.*"))


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_a_preview_is_the_mean_of_each_block(factor):
    pixels = np.random.default_rng(factor).integers(1 << 16, size=(37, 131), dtype=np.uint16)
    height, width = 37 // factor, 131 // factor
    means = pixels[: height * factor, : width * factor].reshape(height, factor, width, factor).mean(axis=(1, 3))
    np.testing.assert_allclose(shrink(pixels, factor), means, atol=1)


def test_a_slow_replay_from_the_middle_has_its_picture_and_tracks_and_can_be_studied(browser, start):
    dots = Dots(0, until_s=14)
    quickly(
        "run", save("a.mp4", (dots.at(n / 30) for n in range(450)), 30), *LINE, "--record", "patches", "--out", "out"
    )
    running = start("replay", "out", "--speed", 0.1, "--from", 3, "--out", "again")
    page = browser.new_page()
    page.goto(running.printed("Monitor: "))
    picture = page.locator("#cameras canvas")
    wait_for(lambda: int(picture.get_attribute("data-tracks") or 0) > 2)
    assert picture.evaluate("canvas => canvas.getContext('2d').getImageData(0, 0, 1, 1).data[3]") == 255
    page.click("#pause")
    expect(page.locator("#pause")).to_have_text("Play")
    frame = int(page.input_value("#seek"))
    for button, step in (("#step-on", 1), ("#step-on", 2), ("#step-back", 1)):
        page.click(button)
        expect(picture).to_have_attribute("data-frame", str(frame + step))
    page.locator("#seek").fill("440")
    expect(picture).to_have_attribute("data-frame", "440")
    assert running.status()["frame"] < frame + 30
    page.click("#pause")
    running.wait()
    quickly("replay", "out", "--from", 3, "--out", "plain")
    assert table_bytes(exported(Path("again"))) == table_bytes(exported(Path("plain")))
