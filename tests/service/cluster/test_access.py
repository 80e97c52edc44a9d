"""Getting into NATS, with each kind of credentials and with TLS, and starting without it."""

import asyncio
import subprocess
import sys

import pytest

from tests.support.nats_cluster import NatsServer
from tests.support.nats_nodes import Nodes, is_ready
from tests.support.nats_secrets import NKey, certificate, operator_setup
from tests.support.samples import LAGGED
from tests.support.server import environment, run_tieline, wait_until
from tieline_service.cluster.opening import open_store
from tieline_service.errors import StartupError, StoreError
from tieline_service.settings import Settings

# As docs/cluster.md gives them.
PERMISSIONS = """permissions {
    publish: ["tieline.>", "$KV.tieline_registry.>", "$KV.tieline_nodes.>", "$JS.API.>"]
    subscribe: ["tieline.>", "_INBOX.>"]
}"""


def plants_in(url, **settings):
    async def main():
        async with open_store(Settings(nats=url, **settings)) as store:
            return await store.plant_ids()

    return asyncio.run(main())


def test_a_node_waits_for_nats_then_uses_mutual_tls_and_a_password_that_it_never_shows(tmp_path):
    (ca, ca_key), (cert, key) = certificate(tmp_path, "server"), certificate(tmp_path, "client")
    files = f'cert_file: "{ca}", key_file: "{ca_key}", ca_file: "{cert}"'
    server = NatsServer(
        tmp_path,
        extra=f"tls {{{files}, verify: true, timeout: 30}}\n"
        f'authorization {{users: [{{user: tieline, password: "hush@hush,/", {PERMISSIONS}}}], timeout: 30}}',
    )
    url = f"tls://tieline:hush%40hush%2C%2F@127.0.0.1:{server.port}"
    tls = {"nats_ca": ca, "nats_cert": cert, "nats_key": key}
    with Nodes(tmp_path, url, log_level="debug", nats_prefix="tieline", **tls) as nodes:
        (node,) = nodes.add(ready=False)
        waiting = node.http.get("/readyz")
        assert waiting.status_code == 503 and f"at 127.0.0.1:{server.port}" in waiting.text
        assert node.http.get("/v1/plants").status_code == 503
        with server:
            wait_until(lambda: is_ready(node))
            node.register("north", LAGGED)
            assert node.post("north", {"y": [1.0]})["seq"] == 0
            assert all(each["tls_version"] for each in server.monitor("connz")["connections"])
            shown = waiting.text + node.http.get("/metrics").text
            assert node.stop() == 0 and nodes.errors() == []

            with pytest.raises(StartupError, match="is not trusted"):
                plants_in(url)
            with pytest.raises((StartupError, StoreError), match=r"TLS handshake|cannot be reached"):
                plants_in(url, nats_ca=ca)
            refused = run_tieline(
                "serve", "--port", 0, "--nats", url.replace("%2F", ""), data_dir=tmp_path, **tls
            )
    assert refused.returncode == 1 and "Traceback" not in refused.stderr
    assert f"error: NATS at 127.0.0.1:{server.port} refused the credentials." in refused.stderr
    assert "hush" not in shown + refused.stderr + node.log_path.read_text()


def test_a_token_in_the_url(tmp_path):
    with NatsServer(tmp_path, extra="authorization {token: hush, timeout: 30}") as server:
        assert plants_in(f"nats://hush@127.0.0.1:{server.port}") == []
        with pytest.raises(StartupError, match="refused the credentials"):
            plants_in(server.url)
        with pytest.raises(StartupError, match="does not offer TLS"):
            plants_in(f"tls://hush@127.0.0.1:{server.port}")


@pytest.mark.parametrize("kind", ["creds", "nkey"])
def test_a_credentials_file(tmp_path, kind):
    def setup():
        key = NKey("user")
        by_key = f"authorization {{users: [{{nkey: {key.public}}}], timeout: 30}}", f"{key.seed}\n"
        return operator_setup() if kind == "creds" else by_key

    (configuration, right), (_, wrong), path = setup(), setup(), tmp_path / "user.creds"
    with NatsServer(tmp_path, extra=configuration) as server:
        for line_end in ("\n", "\r\n"):
            path.write_text(right, newline=line_end)
            assert plants_in(server.url, nats_creds=path) == []
        path.write_text(wrong)
        with pytest.raises(StartupError, match="refused the credentials"):
            plants_in(server.url, nats_creds=path)


@pytest.mark.parametrize(
    ("url", "settings", "fault"),
    [
        ("http://u:hush@127.0.0.1:1", {}, "not the URL of NATS"),
        ("nats://u:hush,hush@127.0.0.1:1", {}, "comma in a password"),
        (" , ", {}, "not the URL of NATS"),
        ("127.0.0.1:1", {"nats_creds": "/nowhere"}, "TIELINE_NATS_CREDS cannot be read"),
        ("127.0.0.1:1", {"nats_creds": __file__}, "neither a .creds file nor"),
        ("127.0.0.1:1", {"nats_ca": __file__}, "TIELINE_NATS_CA cannot be loaded"),
        ("127.0.0.1:1", {"nats_cert": __file__}, "TIELINE_NATS_CERT and its key cannot be loaded"),
        ("127.0.0.1:1", {"nats_key": __file__}, "needs its certificate"),
    ],
)
def test_bad_settings_are_named_before_anything_is_dialled(url, settings, fault):
    with pytest.raises(StartupError, match=fault) as refusal:
        plants_in(url, **settings)
    assert "hush" not in str(refusal.value)


def python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment())


def test_without_the_option_nothing_of_the_cluster_is_imported(tmp_path):
    script = """
import asyncio, sys
from tieline_service import cli, server, settings
async def main():
    async with server.open_server(settings.Settings(port=0, data_dir=sys.argv[1])):
        print([name for name in sys.modules if name.startswith(("nats", "tieline_service.cluster"))])
cli.build_app()
asyncio.run(main())
"""
    assert python(script, tmp_path).stdout == "[]\n"


def test_without_the_extra_the_option_is_refused_in_one_sentence():
    script = "import sys; sys.modules['nats'] = None; from tieline_service.cli import main; main()"
    result = python(script, "serve", "--nats", "nats://127.0.0.1:1")
    assert result.returncode == 1
    assert (
        result.stderr
        == "error: --nats needs the NATS client, which you get with: pip install 'tieline[nats]'\n"
    )
