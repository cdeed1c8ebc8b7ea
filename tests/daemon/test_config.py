"""A bad config is refused with the key and the reason."""

import inspect
import re
from datetime import timedelta

import pytest

import streamsmc as smc
from streamsmc.daemon import config
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.pipelines import kinds

MINIMAL = '[pipelines.climate]\nsubscribe = "home/+/climate"\nmodel = "level"\n'


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        return config.load(tmp_path / "c.toml")

    return write_and_load


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("lag = -3", "pipelines.climate.lag is -3; it must be 0 or more"),
        ("lag = 'soon'", "pipelines.climate.lag: 'soon' is not a duration"),
        ("lag = 2.5", "pipelines.climate.lag is 2.5; it must be a whole number"),
        ("partcles = 9", "pipelines.climate.partcles is not a key; did you mean particles?"),
        ("particles = 'many'", "pipelines.climate.particles is 'many'; it must be a valid integer"),
        ("particles = 1_000_000_000", "raise limits.particle_steps from 20,000,000"),
        ("method = 'best'", "pipelines.climate.method is 'best'; it must be one of"),
        ("encoding = 'xml'", "pipelines.climate.encoding is 'xml'; it must be 'json' or"),
        ("timeout = -1", "pipelines.climate.timeout is -1; it must be 0 or more"),
        ("publish = 'out/{2}'", "climate.publish: {2} stands for nothing here; use {1}, {topic}"),
        ("publish = 'out/#'", "pipelines.climate.publish: 'out/#' must be a topic"),
        ("params = {nois = 1}", "has no parameter 'nois'; try 'noise'"),
        ("value = ['a', 'b']", "pipelines.climate.value has 2 paths; the model observes 1"),
        ("inputs = {wind = 'w'}", "pipelines.climate.inputs.wind is not an input"),
        ("discovery = true\nencoding = 'msgpack'", "Home Assistant reads only JSON"),
        ("components = ['speed']", "climate.components has 'speed'; the model has level"),
        ("statistics = ['median']", "pipelines.climate.statistics is 'median'; it must be 'mean'"),
        ("statistics = ['lower']\ninterval = false", "interval = false leaves it out"),
        ("statistics = ['std']\ndiscovery = true", 'add "mean" to statistics'),
        ("valid = [9, 1]", "pipelines.climate.valid: [9.0, 1.0] is not [lowest, highest]"),
        ("missing = ['none']", "pipelines.climate.missing is 'none'; it must be a valid number"),
        ("every = 0", "pipelines.climate.every is 0; it must be greater than 0"),
        ("fields.t = {units = 'K'}", "fields.t.units is not a key; did you mean unit?"),
        ("fields.t = {params = {nois = 1}}", "climate.fields.t.params: level has no parameter"),
        ("[broker]\nurl = 'ws://x'\nembedded = true", "the embedded broker serves no WebSocket"),
        ("[pipelines.b]\nlag = 1", "pipelines.b.subscribe is missing"),
        ("[pipelines.b]\nsubscribe = 'a/#/b'", "pipelines.b.subscribe: in 'a/#/b'"),
        ("[pipelines.b]\nsubscribe = '$share/g/a'", "would split a stream"),
        ("[pipelines.b]\nsubscribe = 'a'\nmodel = 'levle'", "pipelines.b.model: there is no model"),
        ("[brokers]", "brokers is not a key; did you mean broker?"),
        ("[broker]\nurl = 'http://x'", "broker.url: 'http://x' is not mqtt://HOST:PORT"),
        ("[broker]\nurl = 'mqtt://x:99999'", "broker.url: 'mqtt://x:99999' is not"),
        ("[broker]\nca_file = 'ca.crt'", "url is not mqtts://, so TLS would be off"),
        ("[http]\nlisten = 'localhost'", "http.listen: 'localhost' is not HOST:PORT"),
        ("[state]\npark_after = 'long'", "state.park_after: 'long' is not a duration"),
        ("lag = ", "c.toml is not valid TOML"),
    ],
)
def test_a_mistake_is_named(load, more, message):
    with pytest.raises(ValueError, match=re.escape(message)) as caught:
        kinds.build(load(MINIMAL + more))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "line",
    [
        "url = 'mqtt://ada:4711@x'",
        "url = 'mqtt://ada:47/11@x'",
        "password = 4711",
        "password = '4711'",
        "pasword = '4711'",
    ],
)
def test_an_error_never_quotes_a_password(load, line):
    with pytest.raises(ValueError, match="broker") as caught:
        load(f"{MINIMAL}[broker]\n{line}")
    assert "47" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_defaults_stay_on_loopback_and_beside_the_file(load, tmp_path, encoding):
    found = load(MINIMAL.replace("\n", "\r\n"), encoding)
    assert (found.broker.host, found.broker.port) == ("127.0.0.1", 1883)
    assert found.http.address == ("127.0.0.1", 9464)
    assert found.state.directory == tmp_path / "state"
    assert load(MINIMAL + "[http]\nlisten = ':80'").http.address == ("127.0.0.1", 80)


def test_the_environment_overrides_the_file(load, monkeypatch):
    for name, value in {
        "BROKER__USERNAME": "ada",
        "BROKER__PASSWORD": "4711",
        "PIPELINES__CLIMATE__LAG": "10m",
        "PIPELINES__CLIMATE__PARAMS__NOISE": "0.5",
    }.items():
        monkeypatch.setenv(f"STREAMSMC_{name}", value)
    found = load(MINIMAL + "lag = 3")
    assert found.broker.secret() == Broker.at("localhost").secret() == "4711"
    assert "4711" not in repr(found)
    assert found.pipelines["climate"].lag == timedelta(minutes=10)
    assert found.pipelines["climate"].params == {"noise": 0.5}


def test_a_pipeline_takes_every_option_of_the_smoother(load):
    for_python_only = {"diagnostics", "keep_particles"}
    assert set(inspect.signature(smc.Smoother).parameters) - for_python_only <= set(
        config.PipelineConfig.model_fields
    )
    found = load(MINIMAL + "interval = false\npaths = 2").pipelines["climate"]
    assert found.options() == {"lag": 10, "seed": 0, "interval": None, "paths": 2}


def test_a_users_model_is_found_beside_the_config_and_an_edit_is_noticed(load, tmp_path):
    def fingerprint(name, body):
        source = f"import streamsmc as smc\n@smc.model\nclass Mine(smc.models.Level):\n  {body}\n"
        (tmp_path / f"{name}.py").write_text(source)
        [built] = kinds.build(load(MINIMAL.replace("level", f"{name}:Mine")))
        return built.recipe("").values["source"]

    first = fingerprint("mine_a", "noise: float = 2.0")
    assert first == fingerprint("mine_b", "noise:float=2.0  # as before")
    assert first != fingerprint("mine_c", "noise: float = 3.0")
