"""Node-RED 4 with a moving average: what many would run in the daemon's place.

It comes from npm, into the folder of the other peers. Run it only where there is no network.
"""

import contextlib
import json
import subprocess

from benchmarks.peers import VENVS
from tests.brokers import wait_until
from tests.ports import free_port

FOLDER = VENVS / "node-red"
PROGRAM = FOLDER / "node_modules" / "node-red" / "red.js"


def install():
    if not PROGRAM.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        packages = ["node-red@4", "node-red-node-smooth"]
        command = ["npm", "install", "--prefix", FOLDER, "--no-audit", "--no-fund", *packages]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def flow(port, name):
    """JSON in, the mean of each topic's last ten values, and two messages out, all at QoS 1."""
    kinds, link = ("filtered", "smoothed"), {"broker": "broker", "qos": "1"}
    average = {"property": "payload.v", "action": "mean", "count": "10", "mult": "multi"}
    nodes = [
        {"id": "in", "type": "mqtt in", "topic": f"{name}/in/+", "datatype": "json", **link}
        | {"wires": [["mean"]]},
        {"id": "mean", "type": "smooth", "round": "", **average, "wires": [list(kinds)]},
        {"id": "out", "type": "mqtt out", "topic": "", "retain": "false", **link, "wires": []},
    ]
    for kind in kinds:
        rule = {"t": "change", "p": "topic", "pt": "msg", "from": "/in/(.*)", "fromt": "re"}
        rule |= {"to": f"/out/$1/{kind}", "tot": "str"}
        nodes.append({"id": kind, "type": "change", "rules": [rule], "wires": [["out"]]})
    broker = {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": str(port)}
    broker |= {"clientid": name, "cleansession": False, "keepalive": "60", "protocolVersion": "4"}
    place = {"z": "tab", "x": 0, "y": 0}  # A node without one is taken for a piece of config.
    return [{"id": "tab", "type": "tab"}, broker, *(node | place for node in nodes)]


@contextlib.contextmanager
def running(folder, port, name):
    settings = {"uiHost": "127.0.0.1", "uiPort": free_port(), "httpAdminRoot": False}
    settings |= {"telemetry": {"enabled": False}, "flowFile": "flows.json"}
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    (folder / "flows.json").write_text(json.dumps(flow(port, name)))
    command = ["node", PROGRAM, "--userDir", folder, "--settings", folder / "settings.js"]
    log = folder / "node-red.log"
    with (
        log.open("w") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        try:
            wait_until(lambda: "Connected to broker" in log.read_text() or process.poll())
            assert process.poll() is None, log.read_text()
            yield process
        finally:
            process.kill()
