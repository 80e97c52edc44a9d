import re
import subprocess
from pathlib import Path

import numpy as np
from playwright.sync_api import expect

from tests.support.programs import free_port, is_listening, program, running
from tests.support.samples import LAGGED, T0, THREE_SENSORS, as_frames, simulate
from tests.support.server import TIELINE, environment, run_tieline, wait_until
from tests.support.tokens import new_token

PROXY = Path(__file__).parents[3] / "deploy" / "nginx.conf"


def test_the_fleet_and_a_plant_go_stale_and_come_back_across_a_crash(start_server, visit):
    server = start_server(silence_seconds=0.3)
    fleet = visit(server.url)
    expect(fleet.page.get_by_text("No plants yet")).to_be_visible()
    server.register("idle", THREE_SENSORS)
    server.register("north", THREE_SENSORS)
    t, Y = simulate(THREE_SENSORS, 600)
    Y[290:300, 1] = np.nan
    frames = as_frames(t, Y)
    server.post("north", frames[:300])
    rows = fleet.page.locator("tbody tr")
    expect(rows).to_have_text(
        [re.compile(r"northSilent\d.* of 50 /s.*(now|ago)bnone"), "idleWaiting0 of 50 /snevernonenone"]
    )
    fleet.page.get_by_label("Filter plants").fill("waiting")
    expect(rows).to_have_count(1)

    user = visit(server.url, "#/plants/north")
    user.expect_latest(server, "north", "angle")
    expect(user.page.locator(".stale")).to_contain_text("The feed is silent")
    server.kill()
    for each in (fleet, user):
        each.expect_complaint("net::ERR_(CONNECTION|EMPTY|INCOMPLETE)")
        expect(each.page.get_by_text("What is shown is stale")).to_be_visible()
        expect(each.page.locator(".stale .badge")).to_have_text("Stale")
    user.expect_ink(user.plot("angle"), "settled")

    server.settings["silence_seconds"] = 3600
    server.start()
    server.post("north", frames[300:])
    user.expect_latest(server, "north", "angle")
    expect(user.page.locator("main .badge")).to_have_text("OK")
    expect(user.card("Events").locator("strong")).to_have_text(["feed back", "feed silent"])
    expect(fleet.page.locator(".stale")).to_have_count(0)
    expect(fleet.page.locator("main .badge")).to_have_text("Waiting")


def test_a_token_is_asked_for_and_decides_what_is_shown(start_server, visit):
    server = start_server()
    server.register("north", THREE_SENSORS)
    frames = as_frames(*simulate(THREE_SENSORS, 400))
    server.post("north", frames[:300])
    user = visit(server.url, "#/plants/north")
    user.expect_complaint("401")
    headings = user.page.locator("section h2:visible")
    user.expect_latest(server, "north", "angle")

    admin = new_token(server, "admin")
    server.http.headers["Authorization"] = f"Bearer {admin}"
    user.sign_in("tl_wrong")
    expect(user.page.get_by_role("alert")).to_have_text("That token is unknown or has been revoked.")
    user.sign_in(admin)
    panels = "Estimates Oscillations Modes Spectrum Spectrogram Sensors Design Events Thresholds"
    expect(headings).to_have_text(panels.split())
    user.page.reload()
    user.expect_latest(server, "north", "angle")

    user.button("Sign out").click()
    user.sign_in(new_token(server, "read", topics=("spectrum",)))
    expect(headings).to_have_text(["Spectrum", "Spectrogram"])
    user.expect_ink(user.card("Spectrum"), "settled")
    expect(user.button("Register plant")).to_be_hidden()

    user.button("Sign out").click()
    reader = new_token(server, "read", topics=("settled",))
    user.sign_in(reader)
    expect(headings).to_have_text(["Estimates"])
    user.until(lambda: server.status("north")["subscribers"] == 1)
    server.post("north", frames[300:301])
    user.expect_ink(user.plot("angle"), "settled", pixels=500)  # One frame could not draw so much.

    run_tieline("token", "revoke", reader, "--data-dir", server.data_dir)
    expect(user.page.get_by_role("alert")).to_have_text("That token is unknown or has been revoked.")
    expect(headings).to_have_count(0)


def test_a_window_that_reaches_past_retention_shows_what_is_left(start_server, visit):
    server = start_server(retention_hours=1e-4)
    server.register("north", LAGGED)
    frames = as_frames(*simulate(LAGGED, 12_000))
    server.post("north", frames)
    wait_until(lambda: server.http.get("/v1/plants/north/history?after=-1&limit=1").status_code == 410)
    user = visit(server.url, "#/plants/north?window=60")
    user.expect_complaint("410")
    user.expect_ink(user.plot("x1"), "live", "settled")
    expect(user.card("Spectrum")).to_contain_text("RMS")

    user.page.goto(f"{server.url}/#/plants/north?from={T0}&to={T0 + 10}")
    expect(user.card("Estimates")).to_contain_text(
        re.compile(r"frames before 2023-11-14 22:1.* have expired")
    )
    expect(user.plot("x1")).to_contain_text("No data in this span")
    user.page.get_by_label("Time window").select_option("15 min")
    user.expect_ink(user.plot("x1"), "settled")


def test_everything_works_behind_nginx_with_a_path_prefix(server, visit, plant_id, tmp_path):
    port = free_port()
    scratch = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "scgi", "uwsgi")
    )
    location = PROXY.read_text().replace("http://127.0.0.1:8000", server.url)
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; {scratch} server {{ listen 127.0.0.1:{port};\n{location} }} }}"
    )
    with running(program("nginx"), "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"):
        wait_until(lambda: is_listening(port))
        user = visit(f"http://127.0.0.1:{port}/tieline")
        user.drop(f"{plant_id}.json", LAGGED)
        user.button("Register").click()
        expect(user.plot("x1")).to_be_visible()
        server.post(plant_id, as_frames(*simulate(LAGGED, 100)))
        user.expect_latest(server, plant_id, "x1")
        user.page.close()

        reader = visit(f"http://127.0.0.1:{port}/tieline", "docs")
        reader.page.get_by_text("/healthz").click()
        reader.button("Try it out").click()
        reader.button("Execute").click()
        expect(reader.page.locator(".live-responses-table")).to_contain_text('"status": "ok"')
        reader.page.close()


def test_the_demo_opens_on_settled_estimates_that_land_on_the_truth(visit):
    with running(
        *TIELINE, "demo", "--port", "0", stdout=subprocess.PIPE, text=True, env=environment()
    ) as demo:
        user = visit(re.search(r"http://\S+", demo.stdout.readline())[0])
        expect(user.page.get_by_role("heading", level=1)).to_have_text("demo-living")
        user.expect_ink(user.plot("B7_MW"), "settled", "truth", pixels=30)
        expect(user.plot("B7_MW")).to_contain_text(
            re.compile(r"RMS error: live .* MW, settled [0-2][.\d]* MW")
        )
        expect(user.plot("G1_Hz")).to_contain_text(re.compile(r"settled 0\.\d+ mHz"))

        user.page.get_by_role("link", name="demo-kundur").click()
        states = user.page.locator(".signal", has_text="blind state")
        expect(states).to_have_count(2)
        for state in states.all():
            user.expect_ink(state, "live", "settled", "truth", pixels=30)
            expect(state).to_contain_text(re.compile(r"RMS error: live .*, settled .*, [1-9]\d+. smaller"))
        user.page.close()
