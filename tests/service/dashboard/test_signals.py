import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.samples import LAGGED, as_frames, simulate
from tieline_service.demo.scenes import Scene

OPENING = """async (names) => {
  const { Model } = await import("./dashboard/js/plant/model.js");
  const model = new Model({ plant: {}, names }, ["estimate"]);
  return [model.defaultSignals.map(({ name }) => name), model.groups.map((g) => [g.title, g.signals.length])];
}"""


def test_a_grid_opens_on_its_signals_and_explains_its_filter(server, visit, plant_id):
    scene = Scene.load("living")
    frames = np.arange(900, 1100)
    server.register(plant_id, scene.document)
    rows = zip(scene.dt * frames, scene.at("y", frames).tolist(), scene.at("u", frames).tolist(), strict=True)
    server.post(plant_id, [{"t": t, "y": y, "u": u} for t, y, u in rows])
    user = visit(server.url, f"#/plants/{plant_id}", width=340, height=700)
    plots = user.page.locator(".signal h3")
    expect(plots).to_have_text(["B7_MW", "B7_Mvar", "B7_kV", "G1_Hz", "G1_MW", "G1_Mvar"])
    expect(user.plot("G1_Hz").locator(".name")).to_have_text("G1_HzHzfrequencies")
    column = list(scene.document["signals"]).index("G1_Hz")
    for topic, trace in (("estimate", "live"), ("settled", "settled")):
        record = server.history(plant_id, topic, std=True, signals=True)[-1]
        user.expect_reading("G1_Hz", trace, record["s"][column], record["s_std"][column])
    user.expect_ink(user.plot("B7_MW"), "settled")

    readings = user.page.locator(".readings")
    readings.get_by_text("Tie flows").click()
    live = user.plot("B7_MW").locator(".readout.live").text_content()
    expect(readings.locator("dd").first).to_have_text(f"{live} MW")
    assert user.page.evaluate("document.documentElement.scrollWidth") == 340
    expect(user.card("Design")).to_contain_text("Extended Kalman")
    expect(user.card("Design")).to_contain_text(
        "follows 4 drifting parameters, learns 18 uncertain constants"
    )
    expect(user.card("Events").locator("[data-tone=warn]").last).to_have_text("switching")

    user.button("Choose signals").click()
    user.page.get_by_label("Filter signals").fill("G2_M")
    expect(user.page.locator(".picker legend:visible")).to_have_text(["Units' output", "Uncertain data"])
    user.page.get_by_role("checkbox", name="G2_MW").check()
    user.page.reload()
    expect(plots.last).to_have_text("G2_MW")


def test_few_signals_leave_room_for_states_and_one_may_be_undefined(server, visit, plant_id):
    document = LAGGED | {"signals": {"Boiler_MW": "3 * x1", "root": "sqrt(x1)"}}
    server.register(plant_id, document)
    server.post(plant_id, as_frames(*simulate(document, 300)))
    user = visit(server.url, f"#/plants/{plant_id}")
    expect(user.page.locator(".signal .tag")).to_have_text(["signals"] * 2 + ["blind state"] * 2)
    user.expect_latest(server, plant_id, "x1")
    user.expect_ink(user.plot("root"), "settled", pixels=30)

    # Of hundreds, in whatever order, the ties come first.
    signals = [f"B{bus}_{kind}" for bus in range(1, 101) for kind in ("load_MW", "kV")]
    signals += [f"G{unit}_{kind}" for unit in range(1, 21) for kind in ("Pset_MW", "MW", "Mvar", "Hz")]
    signals += [f"B{bus}_{kind}" for bus in (7, 73, 81) for kind in ("MW", "Mvar")]
    inputs = [f"B{bus}_Ire_rot" for bus in (7, 73, 81)]
    opening, groups = user.page.evaluate(OPENING, {"inputs": inputs, "signals": signals, "units": {}})
    assert opening == ["B7_MW", "B7_Mvar", "B73_MW", "B73_Mvar", "B7_kV", "G1_Hz", "G1_MW", "G1_Mvar"]
    assert dict(groups) == {
        "Tie flows": 6,
        "Voltages": 100,
        "Frequencies": 20,
        "Units' output": 40,
        "Estimated loads": 100,
        "Set points": 20,
    }


def test_history_is_drawn_by_name_across_revisions_and_shared_names(server, visit, plant_id):
    """An input shares its name with a state, and a replacement swaps the names of the states."""
    t, Y = simulate(LAGGED, 200)
    frames = as_frames(t, Y)
    server.register(plant_id, LAGGED | {"states": ["-a,b", "c"], "inputs": ["c"]})
    server.post(plant_id, frames[:100])
    server.register(plant_id, LAGGED | {"states": ["c", "-a,b"], "inputs": ["c"]})
    server.post(plant_id, frames[100:])
    record = server.history(plant_id, "settled", std=True)[79]
    user = visit(server.url, f"#/plants/{plant_id}?state=-a,b&input=c&from={t[0]}&to={t[79] + 0.01}")
    user.expect_reading("-a,b", "settled", record["x"][0], record["x_std"][0])
    user.expect_reading("c", "settled", record["d"][0], record["d_std"][0])

    user.page.get_by_label("Time window").select_option("1 h")
    expect(user.plot("c").locator(".readout.settled")).to_contain_text(" to ")
    user.button("Export").click()
    _, rows = user.download("Save plots as CSV")
    highest = max(each["d"][0] for each in server.history(plant_id, "settled"))
    assert max(float(row["d_c_max"] or "-inf") for row in rows) == pytest.approx(highest)
