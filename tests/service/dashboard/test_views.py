import csv
import io
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.samples import DT, LAGGED, THREE_SENSORS, as_frames, simulate
from tieline import Flag
from tieline_service.wire.table import to_csv

STATIC = {
    "dt": DT,
    "H": [[1.0]],
    "R": 1e-4,
    "inputs": ["P"],
    "units": {"P": "MW"},
    "spectrum": {"segment": 128},
}


def feed(server, plant_id, document, count):
    server.register(plant_id, document)
    server.post(plant_id, as_frames(*simulate(document, count)))


def test_a_dropped_file_shows_its_errors_by_field_then_registers_and_its_plots_move(server, visit, plant_id):
    user = visit(server.url)
    user.expect_complaint("422")
    user.drop(f"{plant_id}.json", LAGGED | {"dtt": 1, "spectrum": {"segment": 1}})
    user.button("Register").click()
    expect(user.page.locator(".errors dt")).to_have_text(["spectrum.segment", "dtt"])
    expect(user.page.locator(".errors dd").last).to_contain_text("Did you mean 'dt'?")

    user.drop(f"{plant_id}.json", LAGGED)
    user.button("Register").click()
    expect(user.page.get_by_role("heading", level=1)).to_have_text(plant_id)
    expect(user.page.get_by_text("Waiting for the first frame")).to_be_visible()
    assert server.http.get(f"/v1/plants/{plant_id}").json()["plant"]["C"] == LAGGED["C"]

    frames, pictures = as_frames(*simulate(LAGGED, 600)), set()
    for start in (0, 200, 400):
        server.post(plant_id, frames[start : start + 200])
        user.expect_latest(server, plant_id, "x1")
        user.expect_ink(user.plot("x1"), "live", "settled")
        pictures.add(user.picture(user.plot("x1")))
    assert len(pictures) == 3
    expect(user.card("Design")).to_contain_text("2 states of 2 are blind (x1, x2)")
    expect(user.card("Design").locator("circle.unstable title")).to_have_text("Zero at 2")
    expect(user.card("Design").locator("path.pole title")).to_have_text(["Pole at 0.3", "Pole at 0.5"])

    user.drop(f"{plant_id}.json", "time,y1")
    user.button("Replace").click()
    expect(user.page.locator(".errors")).to_contain_text("JSON")


def test_names_that_hold_html_are_shown_as_text(server, visit, plant_id):
    html = '<img src=x onerror="alert(1)">'
    names = {"states": [f"{html}s", "constructor"], "inputs": [f"{html}d"], "outputs": [f"{html}a", "b", "c"]}
    document = (
        THREE_SENSORS | names | {"description": f"<b>North</b>{html}", "units": {f"{html}d": "<i>pu</i>"}}
    )
    server.register(plant_id, document)
    t, Y = simulate(document, 600)
    Y[100:, 0] = np.nan
    server.post(plant_id, as_frames(t, Y))
    user = visit(server.url)
    row = user.page.get_by_role("row").filter(has_text=plant_id)
    expect(row).to_contain_text(document["description"])
    expect(row).to_contain_text(f"{html}a")
    row.get_by_role("link").click()
    expect(user.plot(f"{html}d")).to_contain_text("<i>pu</i>")
    expect(user.plot("constructor").locator(".name")).to_have_text("constructorstate")
    expect(user.card("Events")).to_contain_text(f"{html}a")
    expect(user.page.locator("main :is(img, b, i)")).to_have_count(0)


def test_history_can_be_chosen_paused_and_read_by_keyboard(server, visit, plant_id):
    server.register(plant_id, THREE_SENSORS)
    frames = as_frames(*simulate(THREE_SENSORS, 1000))
    server.post(plant_id, frames[:900])
    user = visit(server.url, f"#/plants/{plant_id}")
    keyboard = user.page.keyboard
    user.expect_latest(server, plant_id, "speed", 1)
    while not user.button("Choose signals").evaluate("node => node === document.activeElement"):
        keyboard.press("Tab")
    keyboard.press("Enter")
    keyboard.type("ang")
    for key in ("Tab", "Space", "Escape"):
        keyboard.press(key)
    expect(user.page.locator(".signal h3")).to_have_text(["speed", "tie"])
    user.button("Pause").press("Enter")
    expect(user.page.locator(".time-bar")).to_contain_text("History")

    server.post(plant_id, frames[900:])
    expect(user.page.locator(".loading")).to_be_empty()
    for key in ("Tab", "End", "PageUp"):
        keyboard.press(key)
    record = server.history(plant_id, "settled", std=True)[899 - 20]
    user.expect_reading("speed", "settled", record["x"][1], record["x_std"][1])
    keyboard.press("Escape")
    keyboard.press("l")
    user.expect_latest(server, plant_id, "speed", 1)

    user.page.get_by_label("Time window").select_option("Last 5 min")
    user.page.reload()
    expect(user.page.locator(".signal h3")).to_have_text(["speed", "tie"])
    expect(user.card("Estimates")).to_contain_text("Minimum to maximum")


def test_a_static_plant_shows_its_oscillation_in_every_panel(server, visit, plant_id):
    server.register(plant_id, STATIC)
    t, Y = simulate(STATIC, 1500)
    Y = 0.01 * Y + 0.5 * np.sin(2 * np.pi * 3.2 * (t - t[0]))[:, None]
    server.post(plant_id, as_frames(t, Y))
    user = visit(server.url, f"#/plants/{plant_id}", color_scheme="dark")
    expect(user.page.locator(".figures")).to_contain_text(
        re.compile(r"3\.2 Hz on P, amplitude 0\.(49\d|5|50\d) MW")
    )
    expect(user.card("Spectrum")).to_contain_text(re.compile(r"RMS 1.5 Hz0\.35\d MW.*Peaks: 3\.2 Hz"))
    expect(user.card("Events")).to_contain_text("An oscillation at 3.2 Hz")
    expect(user.card("Design")).to_contain_text("The plant is static")
    expect(user.card("Oscillations")).to_contain_text(re.compile(r"3\.2 Hz on P.*Peak0\.[45].*Sourceunknown"))
    expect(user.page).to_have_title(re.compile(r"\(\d+ alarms?\)"))
    user.expect_ink(user.plot("P"), "settled")
    user.expect_ink(user.card("Spectrum"), "bad", pixels=20)

    # The brightest row of the spectrogram lies where 3.2 Hz does, between its first and last bins.
    user.card("Spectrogram").scroll_into_view_if_needed()
    user.until(lambda: user.card("Spectrogram").locator("canvas").count() == 2)
    column = (
        user.card("Spectrogram")
        .locator(".chart canvas")
        .evaluate("c => [...c.getContext('2d').getImageData(c.width - 30, 0, 1, c.height).data]")
    )
    pixels = np.reshape(column, (-1, 4))
    light = pixels[pixels[:, 3] == 255][::-1, :3].sum(axis=1)
    height = np.flatnonzero(light == light.max()).mean() / len(light)
    assert 64**height / (128 * DT) == pytest.approx(3.2, abs=0.2)


def test_gaps_unseen_frequencies_and_a_clock_step_are_drawn(server, visit, plant_id):
    # Its zeros at +j and -j hide 12.5 Hz.
    notch = {"A": [[0, 0], [1, 0]], "G": [[1], [0]], "C": [[0, 1]], "H": [[1]], "estimator": {"lag": 4}}
    document = LAGGED | notch
    server.register(plant_id, document)
    t, Y = simulate(document, 700)
    frames = as_frames(t, Y)
    server.post(plant_id, frames[:400] + frames[480:])
    assert None in server.http.get(f"/v1/plants/{plant_id}/spectrum").json()["d"][0]
    user = visit(server.url, f"#/plants/{plant_id}")
    user.expect_latest(server, plant_id, "x1")
    user.expect_ink(user.card("Spectrum"), "settled")
    for key in ["End", *["PageUp"] * 13]:
        user.plot("x1").get_by_role("img").press(key)
    expect(user.plot("x1").locator(".footer")).to_contain_text(re.compile(r"gap.* at 22:13:28\.780"))
    user.page.keyboard.press("Escape")

    server.post(plant_id, as_frames(t - 86_400, Y))
    expect(user.card("Events")).to_contain_text("moved time back")
    user.expect_latest(server, plant_id, "x1")
    user.expect_ink(user.plot("x1"), "settled")


def test_the_view_follows_a_plant_that_is_replaced_deleted_and_registered_again(server, visit, plant_id):
    feed(server, plant_id, LAGGED, 200)
    user = visit(server.url, f"#/plants/{plant_id}")
    user.expect_complaint("404")
    user.expect_latest(server, plant_id, "x1")

    server.register(plant_id, THREE_SENSORS)
    expect(user.plot("angle")).to_contain_text("No estimates yet")
    expect(user.card("Events")).to_contain_text("replaced by revision 2")
    server.post(plant_id, as_frames(*simulate(THREE_SENSORS, 300))[200:])
    user.expect_latest(server, plant_id, "angle")

    server.http.delete(f"/v1/plants/{plant_id}")
    expect(user.page.get_by_text("There is no such plant")).to_be_visible()
    feed(server, plant_id, LAGGED, 50)
    user.expect_latest(server, plant_id, "x1")


def test_a_narrow_screen_needs_no_sideways_scrolling_and_keeps_its_theme(server, visit, plant_id):
    feed(server, plant_id, THREE_SENSORS | {"states": ["a" * 200, "speed"], "description": "x" * 500}, 300)
    user = visit(server.url, f"#/plants/{plant_id}", width=340, height=700, color_scheme="light")
    user.expect_ink(user.plot("speed"), "settled")
    user.button("Theme").click()
    user.expect_ink(user.plot("speed"), "settled")
    assert user.page.evaluate("document.documentElement.scrollWidth") == 340
    user.page.get_by_role("link", name="Fleet").click()
    user.page.reload()
    expect(user.page.get_by_role("row").filter(has_text=plant_id)).to_be_visible()
    expect(user.page.locator("html")).to_have_css("color-scheme", "dark")
    assert user.page.evaluate("document.documentElement.scrollWidth") == 340


def test_the_page_names_flags_and_writes_csv_as_the_service_does(server, visit):
    page = visit(server.url).page
    names = page.evaluate("import('./dashboard/js/estimates/rows.js').then(module => module.FLAG_NAMES)")
    assert names == [Flag.names(1 << bit)[0] for bit in range(len(Flag))]

    rows = [
        ["a,b", 'say "so"', "two\nlines", "", "=1+1", " @x", "-north", "\tx"],
        ["1", "", "", "", "", "", "", ""],
    ]
    text = to_csv(rows).decode()
    assert page.evaluate("rows => import('./dashboard/js/csv.js').then(m => m.toCsv(rows))", rows) == text
    parsed = page.evaluate("text => import('./dashboard/js/csv.js').then(m => m.parseCsv(text))", text)
    assert parsed == list(csv.reader(io.StringIO(text)))


def test_the_api_pages_work_offline_too(server, visit):
    expect(visit(server.url, "docs").page.get_by_text("/v1/design")).to_be_visible()
