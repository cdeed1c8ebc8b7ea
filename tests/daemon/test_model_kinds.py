"""Each kind of model that a user can write gives in the daemon what it gives in the library."""

from streamsmc.models import load
from tests.daemon.harness import PIPELINE, expect, library, payloads, series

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
