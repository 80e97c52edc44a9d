"""The Prometheus and Grafana files of docker/, against a real Prometheus that scrapes a real service."""

import itertools
import json
import math
import re
import shutil
from pathlib import Path

import httpx
import numpy as np
import yaml

from tests.support.programs import free_port, is_listening, program, run, running
from tests.support.receivers import SECRET, WebhookReceiver
from tests.support.samples import DT, T0, as_frames
from tests.support.server import Server, wait_until
from tests.support.tokens import new_token

DOCKER = Path(__file__).parents[2] / "docker"
PROMETHEUS = DOCKER / "prometheus"
DASHBOARD = json.loads((DOCKER / "grafana/dashboards/tieline.json").read_text())
PLANT = {"dt": DT, "H": [[1.0], [1.0]], "R": 1e-4, "inputs": ["tie"], "spectrum": {"segment": 128}}


def test_the_alert_rules_pass_their_tests_and_each_has_one():
    run(program("promtool"), "test", "rules", "rules.test.yml", cwd=PROMETHEUS)
    tests = yaml.safe_load((PROMETHEUS / "rules.test.yml").read_text())["tests"]
    fired = {check["alertname"] for test in tests for check in test["alert_rule_test"] if check["exp_alerts"]}
    assert fired == {rule["alert"] for rule in rules()}


def test_grafana_panels_use_the_provisioned_source():
    (source,) = yaml.safe_load((DOCKER / "grafana/provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    users = DASHBOARD["panels"] + DASHBOARD["templating"]["list"]
    assert {each["datasource"]["uid"] for each in users} == {source["uid"]}


def test_prometheus_scrapes_with_a_token_raises_alerts_and_answers_every_grafana_query(tmp_path):
    prometheus, promtool, port = program("prometheus"), program("promtool"), free_port()
    hook = WebhookReceiver()
    settings = {"silence_seconds": 0.3, "webhook_urls": hook.url, "webhook_secret": SECRET}
    with hook, Server(tmp_path / "server", **settings) as server:
        server.register("north", PLANT)
        batches = oscillating_frames()
        server.post("north", [frame for batch in itertools.islice(batches, 80) for frame in batch])
        # Some metrics have samples only while a channel is at fault.
        server.register("south", {"dt": DT, "H": [[1]], "R": 1, "channels": {"y1": {"range": [0, 1]}}})
        server.post("south", as_frames(T0 + DT * np.arange(5), np.full((5, 1), 2.0)))
        wait_until(lambda: "\ntieline_channel_fault" in server.http.get("/metrics").text)
        metrics = server.http.get("/metrics").text
        run(promtool, "check", "metrics", input=metrics)
        for name in re.findall(r"\b(?:tieline|process)_\w+", " ".join(rule["expr"] for rule in rules())):
            assert f"\n{name}" in metrics

        config = configure(tmp_path, server)
        run(promtool, "check", "config", config)
        options = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path / 'tsdb'}"]
        with (
            running(prometheus, *options, f"--web.listen-address=127.0.0.1:{port}"),
            httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as http,
        ):
            wait_until(lambda: is_listening(port) and http.get("/-/ready").status_code == 200)
            for query in ['ALERTS{alertname="TielineOscillation", alertstate="firing"}', *grafana_queries()]:
                wait_until(lambda query=query: server.post("north", next(batches)) and values(http, query))
            assert abs(values(http, "tieline_oscillation_frequency_hertz")[0] - 3.2) < 0.05
            assert abs(values(http, 'tieline_band_rms{band="1-5"}')[0] - 0.5 / math.sqrt(2)) < 0.01
            wait_until(lambda: values(http, 'ALERTS{alertname="TielineFeedSilent", plant="north"}'))


def rules():
    groups = yaml.safe_load((PROMETHEUS / "rules.yml").read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def oscillating_frames():
    random = np.random.default_rng(0)
    for start in itertools.count(0, 10):
        seconds = DT * np.arange(start, start + 10)
        Y = 0.5 * np.sin(2 * np.pi * 3.2 * seconds)[:, None] + 0.01 * random.normal(size=(10, 2))
        yield as_frames(T0 + seconds, Y)


def configure(folder, server):
    """The shipped configuration, with this server as its target and a faster pace."""
    (folder / "read").write_text(new_token(server, "read") + "\n")
    server.http.headers["Authorization"] = f"Bearer {new_token(server, 'ingest')}"
    text = (PROMETHEUS / "prometheus.yml").read_text().replace(" 5s", " 500ms")
    text = text.replace("tieline:8000", f"127.0.0.1:{server.port}")
    (folder / "prometheus.yml").write_text(
        text.replace("/run/secrets/prometheus-token", str(folder / "read"))
    )
    shutil.copy(PROMETHEUS / "rules.yml", folder)
    return folder / "prometheus.yml"


def grafana_queries():
    (variable,) = DASHBOARD["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    yield f'{metric}{{{label}="north"}}'
    for panel in DASHBOARD["panels"]:
        for target in panel["targets"]:
            yield target["expr"].replace("$plant", variable["allValue"]).replace("$__rate_interval", "1m")


def values(http, query):
    answer = http.get("/api/v1/query", params={"query": query}).json()
    assert answer["status"] == "success", answer
    found = (float(sample["value"][1]) for sample in answer["data"]["result"])
    return [value for value in found if math.isfinite(value)]
