"""Every route and socket against every role."""

import asyncio
import json

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.receivers import SECRET, Tie, WebhookReceiver
from tests.support.samples import THREE_SENSORS, as_frames, simulate
from tests.support.server import Server, receive, receive_until, run_tieline
from tieline_service.access.tokens import Grant, issue
from tieline_service.store.token_file import TokenFile

GRANTS = {
    "admin": Grant("admin"),
    "ingest": Grant("ingest"),
    "read": Grant("read"),
    "operator": Grant("operator"),
    "south_operator": Grant("operator", plants=("south",)),
    "north_admin": Grant("admin", plants=("north",)),
    "north_ingest": Grant("ingest", plants=("north",)),
    "north_read": Grant("read", plants=("north",)),
    "neighbour": Grant("read", plants=("north",), topics=("spectrum",)),
    "south_admin": Grant("admin", plants=("south",)),
    "south_ingest": Grant("ingest", plants=("south",)),
    "south_read": Grant("read", plants=("south",)),
}
STRANGERS = {"nobody": None, "forged": "tl_00000000_forged"}
ADMINS = {"admin", "north_admin"}
FEEDS = ADMINS | {"ingest", "north_ingest"}
OPERATORS = ADMINS | {"operator"}
READERS = OPERATORS | {"read", "north_read"}
SOUTH_READERS = {"south_admin", "south_operator", "south_read"}

ROUTES = {
    ("GET", "/healthz"): {*GRANTS, *STRANGERS},
    ("GET", "/readyz"): {*GRANTS, *STRANGERS},
    ("GET", "/metrics"): {"admin", "operator", "read"},
    ("GET", "/v1/plants"): set(GRANTS),
    ("POST", "/v1/design"): ADMINS | {"south_admin"},
    ("PUT", "/v1/plants/north"): ADMINS,
    ("GET", "/v1/plants/north"): FEEDS | READERS | {"neighbour"},
    ("POST", "/v1/plants/north/frames"): FEEDS,
    ("GET", "/v1/plants/north/history"): READERS,
    ("GET", "/v1/plants/north/history?topic=event"): READERS,
    ("GET", "/v1/plants/north/history?topic=spectrum"): READERS | {"neighbour"},
    ("GET", "/v1/plants/north/spectrum?full=true"): READERS | {"neighbour"},
    ("GET", "/v1/plants/north/sensors"): READERS,
    ("GET", "/v1/plants/north/trend"): READERS,
    ("GET", "/v1/events"): READERS | SOUTH_READERS,
    ("GET", "/v1/events?plant=north"): READERS,
    ("GET", "/v1/alarms"): READERS | SOUTH_READERS,
    ("POST", "/v1/plants/north/alarms/{alarm}/acknowledge"): OPERATORS,
    ("POST", "/v1/plants/north/alarms/{alarm}/shelve"): OPERATORS,
    ("POST", "/v1/plants/north/alarms/{alarm}/unshelve"): OPERATORS,
    ("GET", "/v1/audit"): ADMINS | {"south_admin"},
    ("GET", "/v1/notifications"): {"admin"},
    ("POST", "/v1/notifications/test"): {"admin"},
    ("DELETE", "/v1/plants/north"): ADMINS,
}
SOCKETS = {
    "north/ingest": FEEDS,
    "north/stream?after=-1": READERS | {"neighbour"},
    "north/stream?after=-1&topics=spectrum": READERS | {"neighbour"},
    "north/stream?after=-1&topics=spectrum,settled": READERS,
}
FRAMES = as_frames(*simulate(THREE_SENSORS, 100))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    hook = WebhookReceiver()
    settings = {"allowed_origins": "https://wall.example", "webhook_urls": hook.url, "webhook_secret": SECRET}
    server = Server(tmp_path_factory.mktemp("guarded"), log_level="debug", **settings)
    server.secrets = dict(STRANGERS)
    for name, grant in GRANTS.items():
        token, server.secrets[name] = issue(name, grant)
        asyncio.run(TokenFile(server.data_dir).put_token(token))
    with hook, server:
        server.http.headers["Authorization"] = f"Bearer {server.secrets['admin']}"
        server.register("south", THREE_SENSORS)
        yield server
    stored = b"".join(path.read_bytes() for path in [server.log_path, *server.data_dir.glob("*.db*")])
    assert not any(server.secrets[name].encode() in stored for name in GRANTS)


def prepare(server):
    server.http.delete("/v1/plants/north")
    server.register("north", THREE_SENSORS)
    server.post("north", FRAMES)


def raise_alarm(server):
    server.http.delete("/v1/plants/north")
    return Tie(server, "north").swing()[0]["id"]


def call(server, who, method, path):
    bodies = {"design": THREE_SENSORS, "frames": FRAMES, "shelve": {"seconds": 60}}
    body = THREE_SENSORS if method == "PUT" else bodies.get(path.rpartition("/")[2])
    request = server.http.build_request(method, path, json=body)
    del request.headers["Authorization"]
    if secret := server.secrets[who]:
        request.headers["Authorization"] = f"Bearer {secret}"
    return server.http.send(request)


def expected_status(who, allowed):
    return 200 if who in allowed else 401 if who in STRANGERS else 403


def test_the_table_covers_every_documented_route(guarded):
    paths = guarded.http.get("/openapi.json").json()["paths"]
    documented = {(method.upper(), path.replace("{id}", "north")) for path in paths for method in paths[path]}
    assert documented == {(method, path.partition("?")[0]) for method, path in ROUTES}


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_a_route_admits_exactly_its_roles(guarded, method, path):
    alarm = raise_alarm(guarded) if "{alarm}" in path else prepare(guarded)
    for who in guarded.secrets:
        response = call(guarded, who, method, path.format(alarm=alarm))
        status = 200 if response.is_success else response.status_code
        assert (who, status) == (who, expected_status(who, ROUTES[method, path]))
        if method == "DELETE":
            prepare(guarded)


def test_the_page_is_told_the_name_of_a_token_and_what_it_may_do(guarded):
    grants = {who: call(guarded, who, "GET", "/dashboard/grant").json() for who in GRANTS}
    assert all(grant["name"] == who for who, grant in grants.items())
    assert grants["operator"]["may"] == ["read", "acknowledge", "shelve"]
    assert (grants["read"]["may"], grants["ingest"]["may"]) == (["read"], ["ingest"])
    assert {"edit", "audit"} < set(grants["admin"]["may"])


def socket_status(server, path, secret, in_header):
    try:
        with server.socket(path, secret if in_header else None) as socket:
            if not in_header:
                socket.send(json.dumps({"type": "auth", "token": secret}))
            socket.send(json.dumps(FRAMES[0]))
            if '"error"' not in socket.recv(60):
                return 200
            socket.recv(60)
    except InvalidStatus as refusal:
        return refusal.response.status_code
    except ConnectionClosed as closed:
        return closed.rcvd.code - 4000


@pytest.mark.parametrize("path", SOCKETS)
@pytest.mark.parametrize("in_header", [True, False])
def test_a_socket_admits_exactly_its_roles(guarded, path, in_header):
    prepare(guarded)
    statuses = {
        who: socket_status(guarded, path, secret, in_header) for who, secret in guarded.secrets.items()
    }
    assert statuses == {who: expected_status(who, SOCKETS[path]) for who in guarded.secrets}


def test_a_neighbour_sees_the_statistics_of_the_tie_and_nothing_else(guarded):
    prepare(guarded)
    (listed,) = call(guarded, "neighbour", "GET", "/v1/plants").json()
    described = call(guarded, "neighbour", "GET", "/v1/plants/north").json()
    assert listed.keys() == {"id", "revision"}
    assert described == listed | {
        key: {"dt": 0.02, "inputs": ["tie"], "units": {}} for key in ("plant", "names")
    }
    with guarded.socket("north/stream?after=-1", guarded.secrets["neighbour"]) as stream:
        assert {record["type"] for record in receive_until(stream, "spectrum", 95)} == {"spectrum"}
    for_feed = call(guarded, "north_ingest", "GET", "/v1/plants/north").json()
    assert for_feed["plant"]["outputs"] == ["a", "b", "c"] and not {"A", "design"} & {
        *for_feed,
        *for_feed["plant"],
    }


def test_a_token_in_the_url_is_neither_honoured_nor_logged(guarded):
    query = f"?token={guarded.secrets['admin']}"
    assert call(guarded, "nobody", "GET", f"/v1/plants{query}").headers["www-authenticate"] == "Bearer"
    assert socket_status(guarded, f"south/ingest{query}", None, in_header=True) == 401
    assert guarded.secrets["admin"] not in guarded.log_path.read_text()


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "https://wall.example"}, 200),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
    ],
)
def test_origin_and_host_are_checked(guarded, headers, status):
    response = guarded.http.get("/v1/plants", headers=headers)
    assert response.status_code == status
    assert status == 200 or "TIELINE_ALLOWED_" in response.json()["detail"]


def test_a_socket_from_another_origin_is_refused_before_it_opens(server, plant_id):
    with (
        pytest.raises(InvalidStatus) as refusal,
        server.socket(f"{plant_id}/stream", origin="https://elsewhere.example"),
    ):
        pass
    assert refusal.value.response.status_code == 403


def test_tokens_made_and_revoked_beside_a_running_service_take_effect(start_server):
    server = start_server()
    server.register("north", THREE_SENSORS)

    def token(*arguments):
        return run_tieline("token", *arguments, "--data-dir", server.data_dir)

    with server.socket("north/stream") as uninvited:
        secret = token(
            "create", "--role", "read", "--plant", "north", "--topic", "event,spectrum", "--name", "west"
        ).stdout.strip()
        assert server.http.get("/v1/plants").status_code == 401
        assert receive(uninvited)[0]["code"] == "unauthorized"
    assert token("list").stdout.splitlines()[1].split()[1:5] == ["west", "read", "north", "event,spectrum"]
    with server.socket("north/stream", secret) as stream:
        assert token("revoke", "west").returncode == 0
        assert "revoked" in receive(stream)[0]["message"]
    assert server.http.get("/v1/plants").status_code == 401
    assert "No such token" in token("revoke", "west").stderr
    assert "only a read token" in token("create", "--role", "ingest", "--topic", "event").stderr
