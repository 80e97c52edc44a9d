"""Alarms, events, edits and the audit through one real service, which notifies a webhook and a mailbox."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.receivers import SECRET, TIE, MailServer, Tie, WebhookReceiver
from tests.support.samples import T0
from tests.support.server import Server, receive, run_tieline, wait_until
from tests.support.tokens import new_token


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """Its first webhook takes connections and never answers, which must hold up nothing else."""
    with (
        socket.create_server(("127.0.0.1", 0)) as hung,
        WebhookReceiver().open() as hook,
        MailServer() as mail,
    ):
        server = Server(
            tmp_path_factory.mktemp("desk"),
            webhook_urls=f"http://127.0.0.1:{hung.getsockname()[1]}/hidden {hook.url}",
            webhook_secret=SECRET,
            apprise_urls=mail.url,
            degraded_seconds=0.5,
            silence_seconds=3600,
            log_level="debug",
        )
        server.hung = hung
        server.hook = hook
        server.mail = mail
        with server:
            server.http.headers["Authorization"] = f"Bearer {new_token(server, 'admin', 'control-room')}"
            yield server
    assert [line for line in server.logs() if line["level"] == "error"] == []
    stored = b"".join(path.read_bytes() for path in [server.log_path, *server.data_dir.glob("*.db*")])
    assert b"hidden" not in stored and SECRET.encode() not in stored


@pytest.fixture
def tie(desk, plant_id):
    return Tie(desk, plant_id)


def states(tie, **query):
    return [alarm["state"] for alarm in tie.listed("alarms", **query)]


def notified(desk, tie):
    """All the codes so far. Notifications keep their order, and deleting the plant sends a last one."""
    desk.http.delete(f"/v1/plants/{tie.id}")
    wait_until(lambda: "plant_deleted" in desk.hook.codes(tie.id))
    return desk.hook.codes(tie.id)[:-1]


def test_an_acknowledgement_shows_everywhere_with_its_name_and_comment(desk, tie):
    (alarm,) = tie.swing()
    assert (alarm["state"], alarm["acknowledged"], states(tie)) == (
        "unacknowledged",
        None,
        ["unacknowledged"],
    )
    with desk.socket(f"{tie.id}/stream?topics=event", new_token(desk, "read")) as stream:
        operator = {"Authorization": f"Bearer {new_token(desk, 'operator', 'night-shift')}"}
        path = f"/v1/plants/{tie.id}/alarms/{alarm['id']}/acknowledge"
        mark = desk.http.post(path, content='{"comment": "<b>Mill</b> called"}', headers=operator).json()[
            "acknowledged"
        ]
        (event,) = receive(stream)
    assert (mark["by"], mark["comment"]) == ("night-shift", "<b>Mill</b> called")
    assert (event["code"], event["id"], event["by"]) == ("alarm_acknowledged", alarm["id"], "night-shift")
    assert tie.act(alarm, "acknowledge", comment="Again")["acknowledged"] == mark
    status = desk.status(tie.id)
    assert (status["health"], status["alarms"][0]["acknowledged"]) == ("alarm", mark)
    assert [entry["by"] for entry in tie.listed("audit", action="alarm_acknowledged")] == ["night-shift"]
    tie.rest()
    assert (states(tie), states(tie, state="all")) == ([], ["closed"])
    listed = [each["event_id"] for each in tie.listed("events")]
    assert notified(desk, tie) == ["oscillation", "alarm_acknowledged", "oscillation_cleared"]
    assert [each["event_id"] for each in desk.hook.events(tie.id)[:-1]] == listed[::-1]
    wait_until(lambda: all(event_id in desk.mail.text() for event_id in listed))
    assert "acknowledged by night-shift. Comment: <b>Mill</b> called" in desk.mail.text()
    assert not any(
        "<b>" in part.get_content() for mail in desk.mail.messages if (part := mail.get_body(["html"]))
    )


def test_an_alarm_that_nobody_saw_stays_listed(tie):
    (alarm,) = tie.swing()
    tie.rest()
    (listed,) = tie.listed("alarms")
    assert (listed["id"], listed["state"], listed["active"]) == (alarm["id"], "cleared", False)
    assert listed["since"] < listed["cleared"] < tie.t
    assert tie.act(alarm, "acknowledge")["state"] == "closed"
    assert states(tie) == []


@pytest.mark.parametrize(("action", "body"), [("acknowledge", {}), ("shelve", {"seconds": 3600})])
def test_a_warning_that_becomes_an_alarm_wants_attention_again(desk, tie, action, body):
    (warning,) = tie.swing()
    tie.act(warning, action, **body)
    (alarm,) = tie.swing(3)
    assert (alarm["id"], alarm["level"], alarm["state"]) == (warning["id"], "alarm", "unacknowledged")
    assert tie.act(alarm, "acknowledge")["acknowledged"]["level"] == "alarm"
    assert "oscillation_grew" in notified(desk, tie)


def test_a_shelf_covers_the_same_oscillation_when_it_returns_and_no_other(desk, tie):
    (first,) = tie.swing()
    shelf = tie.act(first, "shelve", seconds=3600, comment="Known")["shelved"]
    assert desk.status(tie.id)["health"] == "alarm"
    for _ in range(2):
        tie.rest()
        (again,) = tie.swing()
        assert again["id"] != first["id"] and again["shelved"] == shelf
    tie.rest()
    assert states(tie, state="all") == ["shelved", "closed", "closed"]
    (other,) = tie.swing(freq=2)
    assert other["state"] == "unacknowledged"
    assert tie.act(again, "unshelve")["state"] == "closed"
    tie.rest()
    assert notified(desk, tie) == [
        *("oscillation", "alarm_shelved", "oscillation_cleared"),
        *("oscillation", "alarm_unshelved", "oscillation_cleared"),
    ]


def test_a_shelf_ends_by_itself_and_says_so(desk, tie):
    (alarm,) = tie.swing()
    tie.act(alarm, "shelve", seconds=0.1)
    wait_until(lambda: "alarm_unshelved" in desk.hook.codes(tie.id))
    assert states(tie) == ["unacknowledged"]
    assert "still up" in desk.hook.events(tie.id)[-1]["message"]


def test_a_plant_registered_again_shares_nothing_with_the_one_deleted(desk, tie):
    (old,) = tie.swing()
    tie.act(old, "acknowledge")
    desk.http.delete(f"/v1/plants/{tie.id}")
    assert tie.listed("events") == tie.listed("alarms") == []
    (new,) = Tie(desk, tie.id).swing()
    assert (new["id"], new["state"]) == (old["id"], "unacknowledged")
    assert [each["reason"] for each in tie.listed("alarms", state="all")] == [None, "plant_deleted"]
    ending = ["oscillation_cleared", "plant_deleted"]
    wait_until(
        lambda: desk.hook.codes(tie.id) == ["oscillation", "alarm_acknowledged", *ending, "oscillation"]
    )


def test_a_degraded_plant_is_told_once_and_so_is_its_recovery(desk, tie):
    tie.rest()
    desk.post(tie.id, [{"t": tie.t, "y": [None]}])
    tie.t += 0.1
    wait_until(lambda: desk.hook.codes(tie.id))
    tie.rest()
    wait_until(lambda: desk.hook.codes(tie.id)[1:])
    assert "missing" in desk.hook.events(tie.id)[0]["message"]
    assert notified(desk, tie) == ["plant_degraded", "plant_recovered"]


def test_events_are_newest_first_in_pages_and_only_of_the_tokens_plants(desk):
    ties = [Tie(desk, "east", T0 + 7), Tie(desk, "west")]
    for tie in ties:
        for _ in range(2):
            tie.swing()
            tie.rest()
    logs = [event | {"plant": tie.id} for tie in ties for event in desk.history(tie.id, "event")]
    expected = [(each["plant"], each["seq"], each["t"]) for each in sorted(logs, key=lambda each: -each["t"])]
    assert len(expected) == 8

    def events(*plants, **query):
        headers = {"Authorization": f"Bearer {new_token(desk, 'read', plants=plants, topics=('event',))}"}
        return desk.http.get("/v1/events", params=query, headers=headers)

    paged = events("east", "west", limit=3).json()
    while page := events("east", "west", limit=3, before=paged[-1]["cursor"]).json():
        paged += page
    assert [(each["plant"], each["seq"], each["t"]) for each in paged] == expected
    assert events("east").json() == paged[::2]
    assert events("east", plant="west").status_code == 403
    assert events(plant="east,west", code="oscillation").json() == paged[2:4] + paged[6:]
    assert events("east", "west", **{"from": paged[4]["t"], "to": paged[1]["t"]}).json() == paged[2:5]


@pytest.mark.parametrize(
    ("request_line", "body", "status", "words"),
    [
        ("POST /v1/plants/{plant}/alarms/0-0/acknowledge", "", 404, "GET /v1/alarms"),
        ("POST /v1/plants/absent/alarms/{alarm}/acknowledge", "", 404, "no plant"),
        ("POST /v1/plants/{plant}/alarms/{alarm}/acknowledge", "seen", 422, "body"),
        ("POST /v1/plants/{plant}/alarms/{alarm}/acknowledge", '{"comment": "\\ud800"}', 422, "body"),
        ("POST /v1/plants/{plant}/alarms/{alarm}/acknowledge", '{"by": "another"}', 422, "by"),
        ("POST /v1/plants/{plant}/alarms/{alarm}/shelve", "", 422, "seconds"),
        ("POST /v1/plants/{plant}/alarms/{alarm}/shelve", '{"seconds": NaN}', 422, "seconds"),
        ("POST /v1/plants/{plant}/alarms/{alarm}/shelve", '{"seconds": 1e6}', 422, "604800"),
        ("GET /v1/alarms?state=up", "", 422, "unacknowledged"),
        ("GET /v1/events?before=yesterday", "", 422, "cursor"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(desk, tie, request_line, body, status, words):
    (alarm,) = tie.swing()
    response = desk.http.request(*request_line.format(plant=tie.id, alarm=alarm["id"]).split(), content=body)
    assert response.status_code == status and words in response.json()["detail"]
    assert states(tie) == ["unacknowledged"]


def test_of_editors_who_read_the_same_revision_only_one_succeeds(desk, tie):
    path = f"/v1/plants/{tie.id}"
    tag = desk.http.get(path).headers["etag"]

    def edit(floor, tag=tag):
        return desk.http.put(
            path, json=TIE | {"alarms": {"floors": {"tie": floor}}}, headers={"If-Match": tag}
        )

    with ThreadPoolExecutor(3) as pool:
        answers = sorted(pool.map(edit, [1, 2, 3]), key=lambda answer: answer.status_code)
    assert [answer.status_code for answer in answers] == [200, 412, 412]
    assert answers[0].headers["etag"] == desk.http.get(path).headers["etag"] == '"2"'
    assert desk.http.get(path).json()["plant"] == (winner := answers[0].json()["plant"])
    assert desk.http.put(path, json=winner, headers={"If-Match": 'W/"2"'}).status_code == 200
    desk.http.delete(path)
    assert edit(1, '"2"').json()["code"] == edit(1, "*").json()["code"] == "revision_changed"
    entries = tie.listed("audit")
    assert [entry["action"] for entry in entries] == ["plant_deleted", "plant_changed", "plant_registered"]
    assert entries[1]["alarms"] == {"old": TIE["alarms"], "new": winner["alarms"]}
    logged = [line for line in desk.logs("audit") if line.get("plant") == tie.id]
    assert [(each["by"], each["address"]) for each in entries + logged] == 6 * [("control-room", "127.0.0.1")]


def test_the_audit_says_who_made_and_revoked_a_token(desk, monkeypatch):
    for user, command in (("maker", "create --role operator --name relief"), ("revoker", "revoke relief")):
        monkeypatch.setenv("SUDO_USER", user)
        assert run_tieline("token", *command.split(), "--data-dir", desk.data_dir).returncode == 0
    expected = [("token_created", "maker"), ("token_revoked", "revoker")]
    for entries in (desk.http.get("/v1/audit").json()[::-1], desk.logs("audit")):
        of_relief = [each for each in entries if each.get("holder") == "relief"]
        assert [(each["action"], each["by"].partition("@")[0]) for each in of_relief] == expected
    limited = {"Authorization": f"Bearer {new_token(desk, 'admin', plants=('unused',))}"}
    assert desk.http.get("/v1/audit", headers=limited).json() == []


def test_a_test_notification_and_the_metrics_show_which_receiver_is_dead(desk, tie):
    tie.swing()
    wait_until(lambda: desk.hook.codes(tie.id))
    desk.hung.close()
    outcomes = {each["receiver"]: each["problem"] for each in desk.http.post("/v1/notifications/test").json()}
    assert outcomes == {
        "webhook-1": "It cannot be reached: Connection refused.",
        "webhook-2": None,
        "apprise-1": None,
    }
    assert desk.hook.codes(None) == ["test"] and "sent by control-room" in desk.mail.text()
    wait_until(lambda: desk.metric("tieline_notifications_pending", receiver="webhook-2") == 0)
    assert desk.metric("tieline_notifications_oldest_seconds", receiver="webhook-1") > 0
    assert desk.http.get("/v1/notifications").json()[0]["pending"] > 0
