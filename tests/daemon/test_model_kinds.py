"""Each kind of model that a user can write gives in the daemon what it gives in the library."""

import json

from streamsmc.models import load
from tests.daemon.harness import PIPELINE, expect, library, payloads, series
from tests.modeling.test_composite import Scanned

MODELS = {
    "vectorized": ("Walk", {"q": 1e4, "r": 1e5}),
    "coupled": ("Chase", {}),
    "neighbourhood": ("Flowing", {}),
}


def test_they_go_on_after_a_restart(broker, client, daemons):
    pipelines, (times, values) = {}, series(30)
    for kind, (name, params) in MODELS.items():
        own = {"model": f"tests.engines.{kind}.toys:{name}", "params": params}
        pipelines[kind] = PIPELINE | own | {"subscribe": f"in/{kind}", "publish": f"out/{kind}"}
    daemon = daemons(broker.url, pipelines=pipelines)
    for first, count in ((0, 14), (14, 30)):
        daemon.start()
        for kind, keys in pipelines.items():
            client.publish(f"in/{kind}", *payloads(times, values)[first:count])
            wanted = library(
                times[:count], values[:count], model=load(keys["model"], keys["params"])
            )
            expect(client, f"out/{kind}/smoothed", wanted)
        daemon.stop()


def test_a_message_may_be_a_scan_of_detections(broker, client, daemons):
    times, scans = series(12)[0], [[0.5, 7.0], [], None, [-3.0, 0.7, 9.0]] * 3
    model = {"model": "tests.modeling.test_composite:Scanned", "params": {}}
    daemon = daemons(broker.url, model).start()
    sent = [json.dumps({"t": t, "v": scan}) for t, scan in zip(times, scans, strict=True)]
    client.publish("in/a", json.dumps({"t": times[0] - 1, "v": [1.0] * 25}), *sent)
    expect(client, "out/a/smoothed", library(times, scans, model=Scanned()))
    assert "raise the model's Detections(most=...)" in daemon.log
