"""Alarms, events and thresholds on a plant with a day of history, as each role."""

import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.service.dashboard.day import DT, END, PLANT, feed_the_day

ACTIONS = re.compile("Acknowledge|Shelve|Unshelve|Edit|Register plant")


def tab(user, name):
    return user.page.get_by_role("navigation", name="Views").get_by_role("link", name=name)


@pytest.mark.parametrize(
    ("role", "tabs", "actions"),
    [
        ("ingest", [], []),
        ("read", ["Alarms2", "Events"], []),
        ("operator", ["Alarms2", "Events"], ["Acknowledge", "Shelve"]),
        ("admin", ["Alarms2", "Events", "Audit log"], ["Register plant", "Acknowledge", "Shelve", "Edit"]),
    ],
)
def test_each_role_is_offered_only_its_own_actions(visit_as, valley, role, tabs, actions):
    user = visit_as(role, valley, f"#/plants/{valley}", width=340, height=700)
    expect(user.page.locator("main")).to_contain_text("may send frames" if role == "ingest" else "In force")
    expect(tab(user, "")).to_have_text(["Fleet", *tabs, valley])
    expect(user.page.get_by_role("button", name=ACTIONS)).to_have_text(actions)
    assert user.page.evaluate("document.documentElement.scrollWidth") == 340
    for page, title in (("alarms", "Alarms2"), ("audit", "Audit log")):
        user.page.evaluate(f"location.hash = '#/{page}'")
        expect(user.page.locator("main")).to_contain_text(
            valley if title in tabs else "This token may not see"
        )
        assert user.page.evaluate("document.documentElement.scrollWidth") == 340


def test_an_operator_handles_alarms_and_an_admin_sees_who_did(guarded, visit_as):
    feed_the_day(guarded, "hills")
    user = visit_as("operator", "hills", "#/alarms")
    rows = user.card("Open").locator("tbody tr")
    expect(rows).to_have_text(
        [re.compile("Unacknowledged.* on mill.*Still up"), re.compile("Ended, unacknowledged.* on south")]
    )

    def act(where, action, comment, length=None):
        where.get_by_role("button", name=action, exact=True).click()
        if length:
            user.page.get_by_role("combobox", name="For").select_option(length)
        user.page.get_by_label("Comment").fill(comment)
        user.page.keyboard.press("Enter")
        expect(user.dialog(action)).to_have_count(0)

    act(rows.last, "Acknowledge", "<b>A test</b> at the works")
    closed = user.card("Closed").locator("tbody tr")
    expect(closed).to_contain_text(
        re.compile("Acknowledged by operator-of-hills at .*<b>A test</b> at the works")
    )
    expect(tab(user, "Alarms")).to_have_text("Alarms1")
    act(rows, "Shelve", "The mill knows", "4 h")
    expect(rows).to_contain_text(re.compile("Shelved by operator-of-hills until .*The mill knows"))
    expect(tab(user, "Alarms")).to_have_text("Alarms0")
    (alarm,) = guarded.http.get("/v1/alarms?plant=hills").json()
    assert alarm["shelved"]["until"] - alarm["shelved"]["at"] == pytest.approx(4 * 3600)
    act(rows, "Unshelve", "")

    closed.get_by_role("link", name=re.compile("2025-03-01 20:0")).click()
    expect(user.page.locator(".time-bar")).to_contain_text(re.compile("History2025-03-01 19:5.* to 20:1"))
    expect(user.page.locator(".signal h3").first).to_have_text("south")
    user.expect_ink(user.plot("south"), "settled")
    notice = user.page.locator(".notice", has_text="Hz on mill")
    act(notice, "Acknowledge", "Called them")
    expect(notice).to_contain_text("Called them")

    tab(user, "Events").click()
    user.page.get_by_label("Before (UTC)").fill("2025-03-02T00:00")
    user.button("Show").click()
    expect(user.page.locator("tbody .event")).to_have_text(["oscillation cleared", "oscillation"])
    user.page.locator("tbody .moment").first.click()
    expect(user.page.locator(".span-events")).to_contain_text("on south has ended")

    user.page.close()
    admin = visit_as("admin", "hills", "#/audit")
    deeds = ["acknowledged.*Called them", "unshelved", "shelved.*The mill knows", "acknowledged.*A test"]
    expected = [*(f"operator-of-hills.*alarm {deed}" for deed in deeds), "set-up.*plant registered"]
    expect(admin.page.locator("tbody tr")).to_have_text([re.compile(each) for each in expected])


def test_an_admin_edits_thresholds_and_loses_no_change_and_no_alarm(guarded, visit_as):
    feed_the_day(guarded, "delta")
    (alarm,) = guarded.status("delta")["alarms"]
    user = visit_as("admin", "delta", "#/plants/delta")
    user.expect_complaint("412|404.*/spectrum")

    def expect_row(name, *cells):
        row = user.card("Thresholds").locator("tr", has=user.page.get_by_text(name, exact=True))
        expect(row.locator("td")).to_have_text(list(cells))

    expect_row("Damping is low below", "3", "3", "%")
    user.button("Edit").click()
    form = user.dialog("Thresholds of delta")
    form.get_by_label("Damping is low below").fill("45")
    form.get_by_label("north", exact=True).fill("12,5")
    user.button("Save").click()
    expect(form.locator(".error:visible")).to_have_text(
        ["It must be 20 or less.", re.compile("Type a number")]
    )

    form.get_by_label("Damping is low below").fill("4.1")
    form.get_by_label("north", exact=True).fill("12.5")
    form.get_by_label("Every signal in kV").fill("off")
    form.get_by_label("Description").fill("The delta")
    guarded.register("delta", PLANT | {"alarms": {"hold_off": 90, "low_damping": 0.05}})
    expect_row("A cleared alarm stays down for", "90", "30", "s")
    user.button("Save").click()
    expect(form.get_by_role("alert")).to_contain_text(
        "Damping is low below: now 5. Saving replaces that with 4.1."
    )
    expect(form.get_by_label("A cleared alarm stays down for")).to_have_value("90")
    user.button("Save").click()
    expect_row("Damping is low below", "4.1", "3", "%")
    expect_row("north", "12.5", re.compile(r"[\d.]+"), "MW")

    plant = guarded.http.get("/v1/plants/delta").json()
    alarms = {"hold_off": 90, "low_damping": 0.041, "floors": {"north": 12.5, "kV": False}}
    assert plant["plant"] == PLANT | {"description": "The delta", "alarms": alarms}
    assert [each["id"] for each in plant["status"]["alarms"]] == [alarm["id"]]

    user.drop("delta.json", PLANT | {"R": 1e-4})
    expect(user.dialog("Register a plant")).to_contain_text(re.compile("will end this alarm: .* Hz on mill"))
    user.button("Replace").click()
    tab(user, "Alarms").click()
    expect(user.card("Open").locator("tbody tr").first).to_contain_text(
        re.compile("Ended.*on mill.*replaced")
    )


def test_a_long_list_of_events_has_pages(server, visit, plant_id):
    server.register(plant_id, PLANT)
    # Each run of three frames confirms a jump in time, which restarts the estimator.
    times = [END + 86_400 * day + DT * frame for day in range(61) for frame in range(3)]
    server.post(plant_id, [{"t": t, "y": [0] * 5} for t in times])
    user = visit(server.url, f"#/events?plant={plant_id}")
    days = user.page.locator("tbody tr", has_text="Restart").locator(".moment")
    expected = [f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S} UTC" for t in times[-3:0:-3]]
    expect(days).to_have_text(expected[:50])
    user.page.get_by_role("link", name="Older").click()
    expect(days).to_have_text(expected[50:])
