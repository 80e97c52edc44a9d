"""Sources and modes, through the service to its topic, its metrics and its panels."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.core.analyses.swings import radial_line, two_areas
from tests.support.samples import as_frames


def test_an_oscillation_shows_its_source(server, visit, plant_id):
    t, y = radial_line(45)
    names = ["vm", "va", "im", "ia"]
    document = {"H": np.eye(4).tolist(), "R": 1e-4, "dt": 1 / 30, "input_scale": 500, "inputs": names}
    document |= {"outputs": names, "angles": names[1::2], "units": {"vm": "kV", "im": "A"}}
    server.register(plant_id, document | {"branches": {"mill": dict(zip(names, names, strict=True))}})
    server.post(plant_id, as_frames(t, y))
    assert server.status(plant_id)["alarms"][0]["source"]["name"] == "mill"
    labels = {"plant": plant_id, "alarm": "0"}
    assert server.metric("tieline_oscillation_source", source="mill", direction="out", **labels) == 1
    assert server.metric("tieline_oscillation_energy_flow", branch="mill", **labels) > 0.4
    assert server.metric("tieline_alarm_level", plant=plant_id) == 2
    user = visit(server.url, f"#/plants/{plant_id}")
    expect(user.page.locator(".signal h3")).to_have_text(["im", "vm", "va", "ia"])
    panel = user.card("Oscillations")
    expect(panel).to_contain_text("Its energy leaves the measured bus by mill")
    expect(panel.locator(".bars i.named")).to_be_visible()


def test_a_poorly_damped_mode_shows_its_damping_and_shape(server, visit, plant_id):
    plant, y = two_areas(0, 100, damping=0.022, kick=400)
    server.register(plant_id, plant.to_dict())
    server.post(plant_id, as_frames(np.arange(len(y)) / 10, y))
    mode = server.history(plant_id, "modes")[-1]["modes"][0]
    assert mode["damping"] == pytest.approx(0.022, abs=0.005)
    assert server.metric("tieline_mode_damping_ratio", plant=plant_id, mode="0.6") == mode["damping"]
    table = server.http.get(f"/v1/plants/{plant_id}/history?topic=modes&format=csv").text
    assert table.startswith("seq,t,freq,damping,damping_std,method,signal")
    user = visit(server.url, f"#/plants/{plant_id}")
    expect(user.card("Modes")).to_contain_text("west1, west2 against east1, east2")
    expect(user.card("Modes")).to_contain_text("poor")
    expect(user.page.locator(".figures")).to_contain_text("% damping")
