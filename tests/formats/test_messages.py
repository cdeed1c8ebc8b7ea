import json
import re
from urllib.parse import unquote

import msgpack
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from streamsmc import Estimates
from streamsmc.core.reliability import ERASED, HELD, MISFIT
from streamsmc.formats import messages
from tests.formats.recipes import DOCS


def estimates(**changes):
    mean = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
    parts = {"mean": mean, "std": mean / 8, "lower": mean - 1, "upper": mean + 1} | changes
    return Estimates(("level", "slope"), np.arange(41, 44), np.array([10.0, 11, 12.5]), **parts)


def encode(stream, found, layout="rows", **options):
    encoder = messages.Encoder(found.names, **options)
    if layout == "columns":
        return [encoder.columns(stream, found)]
    return encoder.rows([encoder.label(stream)] * len(found), found)


@pytest.mark.parametrize(("encoding", "load"), [("json", json.loads), ("msgpack", msgpack.unpackb)])
def test_a_row_is_the_documented_message(encoding, load):
    payloads = encode("home/cellar", estimates(), encoding=encoding)
    assert len(payloads) == 3
    assert load(payloads[1]) == messages.decode(payloads[1])
    assert load(payloads[1]) == {
        "version": 1,
        "stream": "home/cellar",
        "index": 42,
        "time": 11.0,
        "mean": {"level": 3.0, "slope": 4.0},
        "std": {"level": 0.375, "slope": 0.5},
        "lower": {"level": 2.0, "slope": 3.0},
        "upper": {"level": 4.0, "slope": 5.0},
    }


def build(*arguments, **options):
    return [msgpack.unpackb(payload) for payload in encode(*arguments, **options)]


def test_columns_turn_every_number_into_an_array():
    paths = np.arange(24.0).reshape(3, 4, 2)
    rows = build("s", estimates(paths=paths))
    (block,) = build("s", estimates(paths=paths), layout="columns")
    assert rows[1]["paths"] == {"level": [8, 10, 12, 14], "slope": [9, 11, 13, 15]}
    assert (block["version"], block["index"], block["time"]) == (1, [41, 42, 43], [10, 11, 12.5])
    for group in ("mean", "std", "lower", "upper", "paths"):
        assert block[group] == {n: [row[group][n] for row in rows] for n in ("level", "slope")}


def test_no_interval_means_no_band():
    message = build("s", estimates(lower=None, upper=None))[0]
    assert list(message) == ["version", "stream", "index", "time", "mean", "std"]


def test_json_is_strict():
    broken = estimates(std=np.array([[np.nan, np.inf]] * 3))
    payload = encode("s", broken, encoding="json")[0]
    assert json.loads(payload)["std"] == {"level": None, "slope": None}


def test_no_estimates_make_no_message():
    assert encode("s", estimates()[:0]) == []


@given(
    st.lists(st.text(max_size=40), min_size=1, max_size=3, unique=True),
    st.text(),
    st.integers(0, 2**62),
    st.lists(st.floats(), min_size=4, max_size=4),
    st.sampled_from(["json", "msgpack"]),
)
@example(["%b", "x" * 37], "%d", 37, [0.0, 1e22, -1e-7, np.nan], "msgpack")
def test_a_template_gives_the_bytes_that_a_serialiser_would(
    names, stream, index, numbers, encoding
):
    mean, std = (np.array([numbers[at : at + len(names)]]) for at in (0, 1))
    found = Estimates(tuple(names), np.array([index]), np.array(numbers[-1:]), mean, std)
    message = {"version": 1, "stream": stream, "index": index, "time": numbers[-1]}
    for name, values in (("mean", mean), ("std", std)):
        message[name] = dict(zip(names, values[0].tolist(), strict=True))
    assert encode(stream, found, encoding=encoding) == [messages.pack(message, encoding)]


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_a_message_carries_the_chosen_components_and_statistics(layout):
    choice = {"components": ["slope"], "statistics": ["upper", "mean"]}
    message = build("s", estimates()[:1], layout=layout, **choice)[0]
    assert list(message) == ["version", "stream", "index", "time", "mean", "upper"]
    wrap = (lambda x: x) if layout == "rows" else (lambda x: [x])
    assert (message["mean"], message["upper"]) == ({"slope": wrap(2.0)}, {"slope": wrap(3.0)})


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_only_unreliable_estimates_and_erased_readings_are_marked(encoding):
    found = estimates(alarms=np.array([HELD, MISFIT | ERASED, ERASED], np.uint8))
    rows = [messages.decode(payload) for payload in encode("s", found, encoding=encoding)]
    marks = [(row.get("reliable"), row.get("erased")) for row in rows]
    assert marks == [(None, None), (False, True), (None, True)]
    block = messages.decode(encode("s", found, "columns", encoding=encoding)[0])
    assert (block["reliable"], block["erased"]) == ([True, False, True], [False, True, True])


@pytest.mark.parametrize("payload", [b"", b"online", b"5", b"\xc1", b"[1]"])
def test_other_payloads_are_refused(payload):
    with pytest.raises(ValueError, match="not"):
        messages.decode(payload)


@given(st.text("a/+#$%2F\0\n\uffff é") | st.text())
def test_text_in_a_topic_adds_no_level_or_wildcard(text):
    level = messages.topic_level(text)
    assert level.isprintable() and not set(level) & set("/+#$")
    assert unquote(level) == text


def test_the_documented_messages_are_what_is_sent():
    row, block = map(
        json.loads, re.findall(r"```json\n(.*?)```", (DOCS / "feeds.md").read_text(), re.S)
    )
    groups = (np.array([block[group]["level"]]).T for group in ("mean", "std", "lower", "upper"))
    found = Estimates(("level",), np.array(block["index"]), np.array(block["time"]), *groups)
    assert build(row["stream"], found)[0] == row
    assert build(row["stream"], found, layout="columns") == [block]
