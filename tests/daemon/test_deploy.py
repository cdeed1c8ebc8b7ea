"""The files in deploy/, against Prometheus, Mosquitto and a running daemon."""

import json
import re
import shutil
import subprocess
import urllib.parse

import pytest

from streamsmc.daemon import config
from tests.brokers import Client, wait_until
from tests.daemon.harness import PIPELINE, ROOT, get, payloads, series
from tests.ports import free_port

DEPLOY = ROOT / "deploy"
needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="this test needs Prometheus, which is not installed",
)


def promtool(*arguments, **options):
    run = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_config_is_valid():
    assert config.load(DEPLOY / "streamsmc.toml").pipelines["sensors"].model == "sensor"


@needs_prometheus
def test_each_alert_fires_when_it_should():
    promtool("check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    promtool("test", "rules", DEPLOY / "prometheus" / "alerts.test.yml")


@needs_prometheus
def test_every_dashboard_query_returns_data(mosquitto, daemons, tmp_path):
    settings = (DEPLOY / "mosquitto.conf").read_text().splitlines()
    server = mosquitto(*filter(None, settings))
    pipelines = {"main": PIPELINE | {"export": ["in/a"], "method": "backward"}}
    pipelines["speech"] = {"subscribe": "sound", "audio": "denoise", "rate": 4000}
    daemon, port = daemons(server.url, pipelines=pipelines).start(), free_port()
    scrape = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace("15s", "250ms")
    (tmp_path / "p.yml").write_text(scrape.replace("streamsmc:9464", f"127.0.0.1:{daemon.port}"))
    dashboard = json.loads((DEPLOY / "grafana" / "dashboards" / "streamsmc.json").read_text())
    waiting = {target["expr"] for panel in dashboard["panels"] for target in panel["targets"]}
    readings = iter(payloads(*series(20_000)))

    def has_data(query):
        query = query.replace("$instance", ".*").replace("$__rate_interval", "1m")
        status, body = get(port, "/api/v1/query?" + urllib.parse.urlencode({"query": query}))
        assert status != 400, body
        found = json.loads(body)["data"]["result"] if status == 200 else []
        return any(each["value"][1] != "NaN" for each in found)

    def all_have_data():
        client.publish("in/a", next(readings), b"junk")
        client.publish("sound", bytes(range(160)))
        while waiting and has_data(query := next(iter(waiting))):
            waiting.remove(query)
        return not waiting

    arguments = ["prometheus", "--config.file=p.yml", f"--web.listen-address=127.0.0.1:{port}"]
    with Client(server.port) as client, subprocess.Popen(arguments, cwd=tmp_path) as prometheus:
        try:
            wait_until(all_have_data, what=waiting)
        finally:
            prometheus.kill()

    exposed = daemon.get("/metrics")[1]
    promtool("check", "metrics", input=exposed)
    families = set(re.findall(r"# TYPE (streamsmc_\w+)", exposed))
    assert families > set(re.findall(r"streamsmc_\w+", (ROOT / "docs/operation.md").read_text()))
    alerts = (DEPLOY / "prometheus" / "alerts.yml").read_text()
    assert set(re.findall(r"streamsmc_\w+", alerts)) <= {s.name for s in daemon.samples()}
