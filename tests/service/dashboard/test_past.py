"""Looking back over a day: by time, by gesture, as a trend, and as files."""

from urllib.parse import parse_qs

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.service.dashboard.day import DT, END, NAMES, OUTAGE, PLANT, SPIKE, the_day, utc
from tests.support.samples import LAGGED, T0, as_frames, simulate
from tieline import Plant
from tieline.recordings import open_recording, plant_slots

TIMES, VALUES = the_day()
NORTH = dict(zip(TIMES, VALUES[:, 0], strict=True))


def span_of(user):
    """The from and to of the page's address."""
    choices = parse_qs(user.page.url.partition("?")[2])
    return [utc(choices[key][0]) for key in ("from", "to") if key in choices]


def expect_span(user, start, stop, within=1e-3):
    user.until(lambda: span_of(user) == pytest.approx([start, stop], abs=within))


def export(user, button):
    user.button("Export").click()
    saved = user.download(button)
    user.button("Close").click()
    return saved


def test_a_reader_finds_twelve_past_three_and_saves_and_shares_it(visit_as, valley, tmp_path):
    user = visit_as("read", valley, f"#/plants/{valley}", timezone_id="Europe/Berlin")
    bar = user.page.locator(".time-bar")
    expect(user.page.locator(".signal h3")).to_have_text(["mill", "north", "voltage", "south"])
    expect(user.plot("mill")).to_contain_text("in alarm")
    expect(bar).to_contain_text("LiveTimes are UTC")
    expect(user.card("Sensors").get_by_text("Now", exact=True)).to_be_hidden()

    user.button("Go to time").click()
    user.page.get_by_label("Date and time").fill("2025-03-02T03:12")
    user.page.get_by_label("Time zone").select_option("Local (Berlin)")
    user.page.get_by_label("Length").select_option("5 min")
    user.button("Show").click()
    expect(bar).to_contain_text("History2025-03-02 03:09:30 to 03:14:30 UTC+01:00")
    expect(user.card("Sensors").get_by_text("Now", exact=True)).to_be_visible()
    user.expect_ink(user.plot("north"), "settled")
    user.expect_ink(user.plot("north"), "past", pixels=30)
    for key in ("Home", "PageDown", "PageDown", "PageDown", "PageDown", *["ArrowLeft"] * 5):
        user.plot("north").get_by_role("img").press(key)
    expect(user.plot("north").locator(".footer")).to_have_text("at 03:12:00.0")
    user.expect_reading("north", "settled", NORTH[SPIKE], 1e-3)

    wanted = abs(TIMES - SPIKE + 1) < 150
    _, rows = export(user, "Save plots as CSV")
    assert rows[0]["t"] == "2025-03-02T02:09:30.000000Z"
    assert [utc(row["t"]) for row in rows] == TIMES[wanted].tolist()
    assert [float(row["north"]) for row in rows] == pytest.approx(VALUES[wanted, 0], abs=1e-3)

    path, rows = export(user, "Save raw frames")
    assert rows[0]["voltage_meter"] == "kV"
    blocks = list(plant_slots(open_recording(path.rename(tmp_path / "frames.csv")), Plant.from_dict(PLANT)))
    np.testing.assert_array_equal(np.concatenate([block.t for block in blocks]), TIMES[wanted])
    np.testing.assert_allclose(np.concatenate([block.Y for block in blocks]), VALUES[wanted], rtol=1e-14)

    colleague = visit_as("read", valley, "#" + user.page.url.partition("#")[2], timezone_id="Asia/Kolkata")
    expect(colleague.page.locator(".time-bar")).to_contain_text("2025-03-02 02:09:30 to 02:14:30 UTC")
    expect(colleague.page.locator(".signal h3")).to_have_text(["mill", "north", "voltage", "south"])
    colleague.page.get_by_label("Times are shown in").select_option("local")
    expect(colleague.page.locator(".time-bar")).to_contain_text("07:39:30 to 07:44:30 UTC+05:30")

    colleague.page.close()
    user.page.go_back()
    expect(bar).to_contain_text("Live")
    user.expect_reading("north", "settled", VALUES[-1, 0], 1e-3)


def test_mouse_touch_and_keys_pan_and_zoom(visit_as, valley):
    route = f"#/plants/{valley}?input=north&from=2025-03-02T02:12Z&to=2025-03-02T02:25:20Z"
    user = visit_as("read", valley, route, has_touch=True, height=700)
    user.expect_ink(user.plot("north"), "settled")
    mouse = user.page.mouse
    keyboard = user.page.keyboard
    touch = user.page.context.new_cdp_session(user.page)

    def at(share):
        user.expect_ink(user.plot("north"), "settled")
        area = user.plot("north").locator(".u-over").bounding_box()
        return {"x": area["x"] + share * area["width"], "y": area["y"] + 50}

    def drag(start, stop):
        mouse.move(**at(start))
        mouse.down()
        mouse.move(**at(stop), steps=2)
        mouse.up()

    def swipe(starts, stops):
        for kind, shares in (("touchStart", starts), ("touchMove", stops), ("touchEnd", [])):
            points = [at(share) | {"id": finger} for finger, share in enumerate(shares)]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def expect_seconds(start, stop):
        expect_span(user, SPIKE + start, SPIKE + stop, within=10)

    user.page.touchscreen.tap(**at(0.5))
    expect(user.plot("north").locator(".footer")).to_contain_text("at 02:18:")
    drag(0.25, 0.75)
    expect_seconds(-400, 400)
    keyboard.down("Shift")
    drag(0.75, 0.25)
    keyboard.up("Shift")
    expect_seconds(-200, 200)
    mouse.move(**at(0.5))
    keyboard.down("Control")
    mouse.wheel(0, 200)
    keyboard.up("Control")
    expect_seconds(-400, 400)
    swipe([0.75], [0.25])
    expect_seconds(0, 800)
    swipe([0.4, 0.6], [0.3, 0.7])
    expect_seconds(200, 600)
    user.plot("north").get_by_role("img").press("Shift+ArrowLeft")
    expect_seconds(0, 400)
    keyboard.press("-")
    expect_seconds(-200, 600)
    user.page.go_back()
    expect_seconds(0, 400)

    # A move that reaches the present goes live.
    user.page.goto(user.page.url.partition("?")[0] + f"?from={END - 500}&to={END - 100}")
    expect(user.page.locator(".time-bar")).to_contain_text("11:58:20")
    user.button("Later").click()
    expect(user.page.locator(".time-bar")).to_contain_text("Live")


def test_a_day_is_a_trend_that_keeps_peaks_and_gaps_and_opens_into_frames(visit_as, valley):
    user = visit_as("read", valley, f"#/plants/{valley}?input=north")
    estimates = user.card("Estimates")
    user.page.get_by_label("Time window").select_option("Last 1 d")
    expect(estimates).to_contain_text("Mean of each 2 min")
    expect(user.page.locator(".loading")).to_be_empty()
    _, rows = export(user, "Save plots as CSV")
    starts = np.array([utc(row["t"]) for row in rows])
    for start, row in zip(starts, rows, strict=True):
        inside = VALUES[(start <= TIMES) & (start + starts[1] - starts[0] > TIMES), 0]
        figures = [float(row[f"north_{name}"]) for name in ("min", "mean", "max") if row[f"north_{name}"]]
        assert figures == pytest.approx(
            [inside.min(), inside.mean(), inside.max()] if len(inside) else [], abs=1e-2
        )
    assert sum(int(row["count"]) for row in rows) == len(TIMES)

    chart = user.plot("north").locator(".u-over")
    width = chart.bounding_box()["width"]

    def place(t):
        return {"x": width * (1 - (END - t) / 86_400), "y": 40}

    chart.hover(position=place(np.mean(OUTAGE)))
    expect(user.plot("north").locator(".footer")).to_contain_text("no data")
    chart.dblclick(position=place(SPIKE))
    expect(user.page.get_by_label("Time window")).to_have_value("21600")
    expect(estimates).to_contain_text("Minimum to maximum")
    user.button("Zoom in").click()
    user.button("Zoom in").click()
    expect(estimates).to_contain_text("Live and settled")
    _, rows = export(user, "Save plots as CSV")
    assert len(rows) == 5400 / DT
    assert max(float(row["north"]) for row in rows) == pytest.approx(NORTH[SPIKE], abs=1e-3)

    user.page.get_by_label("Time window").select_option("7 d")
    expect(estimates).to_contain_text("The plant's first frame is of 2025-03-01 12:00:00 UTC")
    expect(estimates.locator(".span-events")).to_contain_text(f"Hz on {NAMES[2]}")
    user.expect_ink(user.plot("north"), "settled")


def test_live_data_do_not_wait_for_history_and_a_read_that_fails_says_so(server, visit, plant_id):
    server.register(plant_id, LAGGED)
    frames = as_frames(*simulate(LAGGED, 500))
    server.post(plant_id, frames[:300])
    user = visit(server.url)
    held = []
    abandoned = []
    user.page.route("**/history?*", lambda route: held.append(route))
    user.page.on("requestfailed", lambda request: abandoned.append(request.url))
    user.page.clock.set_fixed_time(T0)
    user.page.goto(f"{server.url}/#/plants/{plant_id}")
    user.until(lambda: held)
    user.page.clock.set_fixed_time(T0 + 60)
    server.post(plant_id, frames[300:400])
    user.expect_latest(server, plant_id, "x1")
    expect(user.page.locator(".loading")).to_have_text("Loading history…")
    expect(user.page.locator(".stale")).to_have_count(0)

    unwanted = {route.request.url for route in held}
    user.button("Earlier").click()
    user.until(lambda: unwanted <= set(abandoned) and "from=" in held[-1].request.url)
    user.expect_complaint("409|500")
    user.page.unroute_all(behavior="ignoreErrors")
    for status, code, words in ((409, "history_damaged", "span is damaged"), (500, "", "could not be read")):
        problem = {"code": code, "detail": "The cause."}
        user.page.route("**/history?*", lambda route, _, s=status, p=problem: route.fulfill(status=s, json=p))
        user.button("Zoom out").click()
        expect(user.card("Estimates")).to_contain_text(f"{words}. The cause.")
    user.page.unroute_all()
    user.button("Try again").click()
    user.expect_latest(server, plant_id, "x1")
    expect(user.card("Estimates")).not_to_contain_text("The cause.")

    # The span reaches beyond the last frame, and fills as frames come.
    server.post(plant_id, frames[400:450])
    user.page.clock.set_fixed_time(T0 + 120)
    user.expect_latest(server, plant_id, "x1")

    # A live trend grows at its end, and counts no frame twice.
    user.button("Back to live").click()
    user.page.get_by_label("Time window").select_option("Last 5 min")
    expect(user.plot("x1").locator(".readout.settled")).to_contain_text(" to ")
    expect(user.page.locator(".loading")).to_be_empty()
    server.post(plant_id, frames[450:])
    user.page.clock.set_fixed_time(T0 + 180)
    user.until(lambda: sum(int(row["count"]) for row in export(user, "Save plots as CSV")[1]) == 500 - 12)


def test_times_are_read_and_written_across_a_change_to_summer_time(server, visit):
    page = visit(server.url, timezone_id="Europe/Berlin").page
    change = utc("2025-03-30T01:00:00Z")
    texts = [
        "2025-03-30T01:00Z",
        "2025-03-30T03:00:00+02:00",
        "2025-03-30T03:00 02:00",
        "2025-03-30T01:00",
        str(change),
    ]
    answers = page.evaluate(
        """async ([t, texts]) => {
          const time = await import("./dashboard/js/time.js");
          time.setZone("local");
          const parsed = [...texts, "yesterday", ""].map((text) => String(time.parseTime(text) - t));
          const typed = time.fromWallClock("2025-03-30T03:00", "local");
          return [parsed, time.period(t - 60, t + 60), typed, time.toIso(t - 3e-7)];
        }""",
        [change, texts],
    )
    assert answers == [
        ["0"] * 5 + ["NaN"] * 2,
        "2025-03-30 01:59:00 UTC+01:00 to 03:01:00 UTC+02:00",
        change,
        "2025-03-30T01:00:00.000000Z",
    ]
