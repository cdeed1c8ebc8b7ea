"""What a running daemon with every kind of pipeline shows to the outside, as lines of text."""

import contextlib
import json
import re

import numpy as np

from streamsmc.cli import _simulated
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.monitoring import web
from streamsmc.daemon.pipelines import kinds
from streamsmc.formats import messages
from tests.brokers import Client, any_broker, wait_until
from tests.daemon.harness import PIPELINE, START, Daemon, payloads, series

_READINGS = PIPELINE | {"paths": 2, "predict": 1}
_SOUNDS = {"drums": _simulated.Drums(), "speech": _simulated.Speech()}
_KEYS = {
    "rows": _READINGS | {"discovery": True, "unit": "m", "device_class": "distance"},
    "columns": _READINGS | {"layout": "columns", "export": ["in/columns"]},
    "learning": PIPELINE | {"learn": True},
    "drums": _SOUNDS["drums"].keys,
    "speech": _SOUNDS["speech"].keys | {"spectrum": True},
    "notes": {"onsets": "beats", "time": "t", "value": "v"},
}
PIPELINES = {
    name: keys | {"subscribe": f"in/{name}", "publish": f"out/{name}"}
    for name, keys in _KEYS.items()
}
_TOPICS = {"status": "out/status", "dead_letter": "out/dead_letter"}
_MARKS = ("reliable", "erased")  # They come and go; tests/formats/test_messages.py pins them.
_USERS_OWN = {"pipeline", "stream", "component", "le"}  # Labels whose values are not ours to fix.


def feed(client):
    """Enough for each pipeline to say all that it can, and a message to reject."""
    for name in ("rows", "columns", "learning"):
        client.publish(f"in/{name}", *payloads(*series(40)))
    for name, sound in _SOUNDS.items():
        client.publish(f"in/{name}", *(sound.payload(index, START) for index in range(125)))
    client.publish("in/notes", *payloads(START + np.arange(32) / 4, [100, 30] * 16))
    client.publish("in/rows", b"junk")


def surface(folder):
    tables = {"pipelines": PIPELINES, "topics": _TOPICS, "log": {"format": "json"}}
    with (
        any_broker(folder) as broker,
        Client(broker.port, "out/#", "homeassistant/#") as client,
        Daemon(folder, broker.url, **tables) as daemon,
    ):
        feed(client)
        for topic in _expected_topics():
            client.wait(topic)
        daemon.reach(3 * 40 + 2 * 125 + 32, "readings_total")
        daemon.reach(0, "queue_depth")
        found = {*_metrics(daemon), *_routes(daemon)}
        daemon.stop()
        wait_until(lambda: len(set(client.on("out/status"))) == 2, what="the last status")
    found |= {line for message in client.messages for line in _message(*message)}
    return found | {f"log {field}" for line in daemon.lines for field in json.loads(line)}


def _expected_topics():
    yield from _TOPICS.values()
    for pipeline in kinds.build(validate(Config, {"pipelines": PIPELINES})):
        off = "predicted" if pipeline.name == "learning" else "parameters"
        yield from (f"out/{pipeline.name}/{kind}" for kind in pipeline.outputs if kind != off)


def _message(topic, payload):
    topic = re.sub(r"streamsmc_\w+", "streamsmc_ID", topic.removeprefix("out/"))
    with contextlib.suppress(ValueError):
        fields = {k: v for k, v in messages.decode(payload).items() if k not in _MARKS}
        return [f"message {topic} {field}" for field in _fields("", fields)]
    return [f"message {topic} = {payload.decode()}"]


def _fields(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _fields(f"{path}.{key}".lstrip("."), inner)
    elif isinstance(value, list):
        yield from _fields(f"{path}[]", value[0])
    elif value is not None:
        yield f"{path}: {type(value).__name__}"


def _metrics(daemon):
    exposed = daemon.get("/metrics")[1]
    for name, kind in re.findall(r"# TYPE (streamsmc_\w+) (\w+)", exposed):
        yield f"metric {name}: {kind}"
    for sample in daemon.samples():
        name = re.sub(r"_(bucket|sum|count)$", "", sample.name)
        for label, value in sample.labels.items() if name.startswith("streamsmc_") else ():
            yield f"metric {name} {label}" + ("" if label in _USERS_OWN else f"={value}")


def _routes(daemon):
    """Those under /page/ are the page's own."""
    for resource in web.Site(None, None, web.Sources(*[None] * 4)).application().router.resources():
        if not resource.canonical.startswith("/page/"):
            yield f"route {resource.canonical} {daemon.get(resource.canonical)[0]}"
