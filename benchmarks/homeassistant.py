"""Has Home Assistant itself check our discovery messages, and follows a daemon's sensors in it.

    python3.14 -m venv ha && ha/bin/pip install homeassistant paho-mqtt aiohasupervisor
    python -m benchmarks.homeassistant ha/bin/python

All of it runs in a network namespace that has only loopback. It exits with 1 if anything is wrong.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

from streamsmc.daemon.config import PipelineConfig, Topics
from streamsmc.daemon.pipelines.readings.device_classes import UNITS, objection
from streamsmc.daemon.pipelines.readings.discovery import Sensors
from streamsmc.models import Level, Sensor
from tests.brokers import Client, Mosquitto, wait_until
from tests.daemon.cluster.isolation import faults, isolated
from tests.daemon.harness import PIPELINE, Daemon, library, payloads, series

PEER = Path(__file__).with_name("peers") / "in_homeassistant.py"
MODELS = Level(), Sensor(), Sensor(counter=True), Sensor(period=360), Sensor(period=6.283)


def config_for(model, device_class, unit):
    keys = PipelineConfig(subscribe="in", discovery=True, device_class=device_class, unit=unit)
    sensors = Sensors(keys, keys.field(""), Topics(status="status"), ("level",), model)
    [payload] = sensors.configs("in", "out", "node", 3600).values()
    return json.loads(payload)


def check_schemas(ask):
    """`check` must refuse a class with a unit just when Home Assistant would."""
    theirs = ask("tables")
    classes = [None, *sorted({*theirs["units"], *UNITS})]
    units = {None, "C", *theirs["respelt"], *(u for some in theirs["units"].values() for u in some)}
    cases = [*product(MODELS[:1], classes, units)]
    cases += product(MODELS[1:], classes, [None])
    cases += [
        (m, name, some[0]) for m in MODELS[1:] for name, some in theirs["units"].items() if some
    ]
    cases += product(MODELS[1:], [None], ["°", "rad"])
    refusals = ask("refusals", [config_for(*case) for case in cases])
    wrong = [
        f"{case}: we say {objection(*case[1:])}; it says {refusal}"
        for case, refusal in zip(cases, refusals, strict=True)
        if bool(objection(*case[1:])) != bool(refusal)
    ]
    print(f"Home Assistant {theirs['version']}: {len(wrong)} of {len(cases):,} configs disagree")
    return wrong


def follow(ask, server, folder):
    times, values = series(20)
    sent, means = payloads(times, values), library(times, values).mean[:, 0]
    shared = PIPELINE | {"discovery": True, "device_class": "temperature", "unit": "°C"}
    brief = shared | {"subscribe": "brief/+", "expire_after": 8, "layout": "columns"}
    daemon = Daemon(folder, server.url, pipelines={"main": shared, "brief": brief})

    def see(what, **wanted):
        def matches():
            found = {k.removeprefix("sensor."): v for k, v in ask("sensors").items()}
            return found.keys() == wanted.keys() and all(
                found[k] == v if "unavailable" in (v, found[k]) else abs(float(found[k]) - v) < 1e-6
                for k, v in wanted.items()
                if v is not None
            )

        try:
            wait_until(matches, 60, what)
        except TimeoutError:
            sys.exit(f"wrong: {what}: {ask('sensors')}")
        print(f"right: {what}")

    with daemon, Client(server.port, "out/#", "homeassistant/#") as client:
        client.publish("in/a", *sent[:10])
        client.wait("out/a/smoothed", 6)
        ask("connect")
        see("started late, it has the last estimate", in_a_level=means[5])
        wait_until(lambda: sum(t.endswith("/config") for t, _ in client.messages) == 2)
        print("right: its birth message has the sensor announced again")
        client.publish("brief/b", *sent[:10])
        see("a new stream appears", in_a_level=means[5], brief_b_level=means[5])
        see("a silent one is unavailable", in_a_level=means[5], brief_b_level="unavailable")
        wait_until(lambda: any(b'"expire_after":1,' in p for _, p in client.messages))
        client.publish("brief/b", sent[10])
        see("it comes back", in_a_level=means[5], brief_b_level=means[6])
        daemon.stop()
        see("without the daemon none is available", in_a_level="unavailable", brief_b_level=None)
        daemon.config["pipelines"] = {"main": shared | {"publish": "out/new/{1}"}}
        daemon.start()
        client.publish("in/a", *sent[10:])
        see("a new topic keeps the entity, and a removed pipeline's goes", in_a_level=means[15])
    return [line for line in ask("complaints") if "components." in line]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="that of a venv which has Home Assistant")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not given.inside:
        sys.exit(isolated("-m", __spec__.name, given.python.absolute(), "--inside").returncode)
    if found := faults():
        sys.exit(f"this is not isolated: {'; '.join(found)}")
    with tempfile.TemporaryDirectory() as scratch, Mosquitto(Path(scratch)) as server:
        command = [given.python, "-I", PEER, scratch, str(server.port)]
        peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

        def ask(question, argument=None):
            print(json.dumps([question, argument]), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        try:
            wrong = check_schemas(ask) + follow(ask, server, Path(scratch))
        finally:
            peer.kill()
    sys.exit("\n".join(wrong) or 0)


if __name__ == "__main__":
    main()
