import json
import math
from datetime import UTC, datetime
from typing import get_args

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from streamsmc.formats.documents import MAX_BATCH, MAX_NESTING, Reason
from streamsmc.formats.payloads import PayloadError, PayloadFormat, decode

NOW = 1_772_700_000.0
STAMP = 1_772_611_689.0  # 2026-03-04 08:08:09 UTC
NAN = math.nan


def read(payload, size=1, arrival=NOW, detection_size=0, **config):
    if not isinstance(payload, bytes):
        payload = json.dumps(payload).encode()
    return decode(PayloadFormat(**config), payload, arrival, size, detection_size)


def refusal(payload, **config):
    with pytest.raises(PayloadError) as caught:
        read(payload, **config)
    return caught.value.reason


@pytest.mark.parametrize(
    ("payload", "value"),
    [
        *[(text, 4.5) for text in (b"4.5", b" 4.5\r\n", b'"4.5"', b"+4.5", b"4,5", b"4.5\0")],
        *[("4.5".encode(codec), 4.5) for codec in ("utf-8-sig", "utf-16")],
        (b"5", 5),
        (b"007", 7),
        (b"true", 1),
        (b'{"value": 3}', 3),
        (msgpack.packb(4.5), 4.5),
        (msgpack.packb(5), 5),
        (msgpack.packb(-3), -3),
        *[(text, NAN) for text in (b"", b"null", b"nan", b"NaN", b"None", b"unavailable")],
        *[(text, NAN) for text in (b"unknown", b'"unknown"', b"inf", b"1e999", b"9" * 400)],
    ],
)
def test_bare_values(payload, value):
    (readings,) = read(payload)
    assert_array_equal(readings.values, [[value]])
    assert (readings.times.tolist(), readings.stamped) == ([NOW], False)


@pytest.mark.parametrize(
    "payload", [b"{", b"x", b"online", b"1_0", b"1,234", b"21 C", b'{"v": 1', b"\xff\xfe\xfd"]
)
def test_text_that_is_no_number_is_never_read_as_one(payload):
    assert refusal(payload) == "syntax"


def test_an_object_without_a_value_path_lists_its_fields():
    with pytest.raises(PayloadError, match=r"'temperature'.*set value"):
        read({"temperature": 1})


def test_forced_msgpack_reads_small_integers():
    assert read(b"5", format="msgpack")[0].values[0, 0] == 53


@pytest.mark.parametrize(
    ("document", "path"),
    [
        ({"a": {"b:0": {"c-d": 7}}}, "a.b:0.c-d"),
        ({"pm2.5": 7}, "pm2.5"),
        ({"air": {"pm2": 1, "pm2.5": {"x.y": "7"}}}, "air.pm2.5.x.y"),
        ({"a": [1, {"b": 7}]}, "a.1.b"),
    ],
)
@pytest.mark.parametrize("dump", [lambda d: json.dumps(d).encode(), msgpack.packb])
def test_paths(document, path, dump):
    assert read(dump(document), value=path)[0].values.tolist() == [[7]]


def test_a_legacy_code_page_does_not_hide_the_number():
    assert read('{"t": 7, "unit": "°C"}'.encode("latin-1"), value="t")[0].values[0, 0] == 7


def test_absent_is_not_for_us_but_null_is_missing():
    assert read({"other": 1}, value="v") == []
    for payload in ({"v": None}, {"v": "unavailable"}, b'{"v": NaN}', b"", b"unknown"):
        assert np.isnan(read(payload, value="v")[0].values).all()


@pytest.mark.parametrize(
    "stamp",
    [
        *[int(STAMP) * 10**power for power in (0, 3, 6, 9)],
        *[str(int(STAMP) * 10**power) for power in (0, 3, 6, 9)],
        STAMP,
        "2026-03-04T08:08:09Z",
        "2026-03-04t08:08:09z",
        "2026-03-04T09:08:09.000000000+01:00",
        "2026-03-04 03:08:09-0500",
        "2026-03-04 08:08:09",
        "2026/03/04 08:08:09 UTC",
        "20260304080809",
        "Wed, 04 Mar 2026 08:08:09 GMT",
    ],
)
def test_timestamps(stamp):
    (readings,) = read({"v": 1, "t": stamp}, value="v", time="t")
    assert (readings.times.tolist(), readings.stamped) == ([STAMP], True)


def test_time_options():
    def time(stamp, **config):
        return read({"v": 1, "t": stamp}, value="v", time="t", **config)[0].times[0]

    assert time("2026-03-04T09:08:09", timezone="Europe/Berlin") == STAMP
    assert time("2026-03-04T09:08:09", timezone="+01:00") == STAMP
    assert time("2026-03-04T08:08:09Z", timezone="Asia/Tokyo") == STAMP
    assert time("04.03.2026 08:08:09", time_format="%d.%m.%Y %H:%M:%S") == STAMP
    assert time(1500, time_unit="ms") == 1.5
    assert time(None) == NOW
    for hour in (0, 1):  # 02:30 comes twice in Berlin that night.
        moment = datetime(2026, 10, 25, hour, 30, tzinfo=UTC).timestamp()
        assert time("2026-10-25T02:30:00", timezone="Europe/Berlin", arrival=moment + 2) == moment


@pytest.mark.parametrize(
    "stamp", ["03/04/2026", "2026-03-04 08.30", "soon", True, {}, 1e30, "4 Mar 2026 8:08 PM"]
)
def test_unclear_timestamps_are_refused(stamp):
    assert refusal({"v": 1, "t": stamp}, value="v", time="t") == "time"


@pytest.mark.parametrize(
    ("document", "value", "time"),
    [
        ({"v": [1, None, "3"], "t": [10, 20, 30]}, "v", "t"),
        ([{"v": 1, "t": 10}, {"v": None, "t": 20}, {"v": 3, "t": 30}], "v", "t"),
        ({"r": [{"v": 1, "t": 10}, {"t": 20}, {"v": 3, "t": 30}]}, "r.v", "r.t"),
        ([[10, 1], [20, None], [30, 3]], "1", "0"),
        ({"r": [[10, 1], [20, None], [30, 3]]}, "r.*.1", "r.*.0"),
    ],
)
def test_batches(document, value, time):
    (readings,) = read(document, value=value, time=time)
    assert_array_equal(readings.values, [[1], [NAN], [3]])
    assert readings.times.tolist() == [10, 20, 30]


@pytest.mark.parametrize("times", [[10, 20], 10])
def test_a_batch_needs_a_time_for_each_reading(times):
    assert refusal({"v": [1, 2, 3], "t": times}, value="v", time="t") == "batch"


def test_vectors():
    def values(document, value):
        return read(document, size=2, value=value)[0].values

    assert_array_equal(values({"a": 1, "b": 2}, ["a", "b"]), [[1, 2]])
    assert_array_equal(values({"b": 2}, ["a", "b"]), [[NAN, 2]])
    assert_array_equal(values({"a": [1, 3], "b": [2, 4]}, ["a", "b"]), [[1, 2], [3, 4]])
    assert_array_equal(values({"p": [1, None]}, "p"), [[1, NAN]])
    assert_array_equal(values({"p": [[1, 2], None]}, "p"), [[1, 2], [NAN, NAN]])
    assert_array_equal(values([1, 2], None), [[1, 2]])
    assert_array_equal(values(b"", ["a", "b"]), [[NAN, NAN]])
    assert refusal({"p": [1, 2, 3]}, size=2, value="p") == "value"
    assert refusal({"p": 1}, size=2, value="p") == "value"


def test_fields_keys_conditions_and_inputs():
    config = {
        "fields": {"warmth": "t", "damp": "h"},
        "key": ["model", "id"],
        "where": {"meta": {"kind": ["th", 5]}},
        "inputs": {"accuracy": "acc"},
    }
    found = read(
        [
            {"meta": {"kind": "th"}, "model": "A", "id": 1, "t": 1, "h": 2, "acc": 9},
            {"meta": {"kind": "5"}, "model": "B", "t": 3},
            {"meta": {"kind": "door"}, "model": "C", "t": 4},
            {"meta": {"kind": "th"}, "t": 5},
        ],
        **config,
    )
    assert [(r.key, r.field, r.values.item()) for r in found] == [
        ("A-1", "warmth", 1),
        ("A-1", "damp", 2),
        ("B", "warmth", 3),
    ]
    assert_array_equal([r.inputs["accuracy"].item() for r in found], [9, 9, NAN])


def test_senml_base_fields_carry_on_and_small_times_are_relative():
    pack = [
        {"bn": "a:", "bt": STAMP, "bv": 100, "n": "temp", "v": 1},
        {"n": "temp", "t": 10, "v": 2},
        {"n": "note", "vs": "hello"},
        {"bn": "b:temp", "bt": 0, "bv": 0, "t": -5, "v": 3},
    ]
    first, second = read(pack, format="senml", value="temp", key="bn")
    assert (first.key, first.values.ravel().tolist()) == ("a:", [101, 102])
    assert (first.times.tolist(), first.stamped) == ([STAMP, STAMP + 10], True)
    assert (second.times.tolist(), second.stamped) == ([NOW - 5], False)
    assert len(read(pack, format="senml", value="a:temp")[0].times) == 2


# The first records of the example in RFC 8428, 5.1.3.
SEVERAL_UNITS = [
    {"bn": "urn:dev:ow:10e2073a01080063", "bt": 1.320067464e09, "bu": "%RH", "v": 20},
    {"u": "lon", "v": 24.30621},
    {"u": "lat", "v": 60.07965},
    {"u": "lon", "t": 60, "v": 24.30622},
    {"t": 60, "v": 20.3},
    {"u": "lat", "t": 60, "v": 60.07965},
    {"u": "%EL", "t": 150, "v": 98},
]


@pytest.mark.parametrize(
    ("path", "unit", "values"),
    [
        ("urn:dev:ow:10e2073a01080063", "%RH", [20, 20.3]),
        ("10e2073a01080063", "%RH", [20, 20.3]),
        ("10e2073a01080063@lon", "lon", [24.30621, 24.30622]),
        ("%EL", "%EL", [98]),
        (["lat", "lon"], "lat, lon", [60.07965, 24.30621, 60.07965, 24.30622]),
    ],
)
def test_senml_records_of_one_name_are_told_apart_by_unit(path, unit, values):
    [found] = read(SEVERAL_UNITS, format="senml", value=path)
    assert (found.unit, found.values.ravel().tolist()) == (unit, values)


@given(st.lists(st.tuples(st.sampled_from(["", "Cel", "K"]), st.integers(0, 2)), min_size=1))
def test_senml_units_are_never_mixed_and_each_value_can_be_had(records):
    pack = [{"n": "x", "u": u, "t": t, "v": at} for at, (u, t) in enumerate(records)]
    [plain] = read(pack, format="senml", value="x")
    assert {records[int(at)][0] for at in plain.values.ravel()} == {plain.unit}
    named = read(pack, format="senml", fields=["x@", "x@Cel", "x@K"])
    assert sorted(at for found in named for at in found.values.ravel()) == [*range(len(pack))]


@pytest.mark.parametrize("label", [{"scale_": 10}, {"bver": 11}, {"bver": "11"}, {"bver": "new"}])
def test_senml_that_may_mean_something_else_is_refused_whole(label):
    pack = [{"n": "x", "v": 1, "bver": 10, "comment": "ignored"}, {"n": "y", "v": 2, "bver": "5"}]
    assert read(pack, format="senml", value="x")
    assert refusal([*pack, label], format="senml", value="x") == "syntax"


def test_influx_escapes_types_and_optional_times():
    lines = (
        b"# a comment\r\n"
        b'a\\ b,r\\=m=x\\,y note="v=9, \\"q\\" 5",v=-3i,ok=T 1772611689000000000\r\n'
        b"a\\ b,r\\=m=z v=1e2\n"
        b"other v=0\n"
    )
    config = {"format": "influx", "value": "v", "key": "r=m", "where": {"measurement": "a b"}}
    assert [(r.key, r.times.item(), r.values.item()) for r in read(lines, **config)] == [
        ("x,y", STAMP, -3),
        ("z", NOW, 100),
    ]
    assert refusal(b"no fields here", **config) == "syntax"


def test_limits():
    def nested(depth):
        return b'{"v": 1, "x": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"

    assert read(nested(MAX_NESTING), value="v")
    for depth in (MAX_NESTING + 1, 100_000):
        assert refusal(nested(depth), value="v") == "nesting"
        assert refusal(b"\x91" * depth + b"\x01") == "nesting"
    assert len(read([1] * MAX_BATCH)[0].times) == MAX_BATCH
    assert refusal([1] * (MAX_BATCH + 1)) == "batch"
    assert refusal(b"m v=1\n" * (MAX_BATCH + 1), format="influx", value="v") == "batch"
    assert refusal(b"\xdd\x00\x0f\x00\x00" * 500 + b"\x01" * 10**6) == "syntax"
    assert refusal({"v": 1, "k": "x" * 300}, value="v", key="k") == "key"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"timezone": "europe/berlim"}, "Europe/Berlin"),
        ({"time_format": "%Q"}, "not a pattern"),
        ({"value": "a", "fields": ["b"]}, "both set"),
        ({"format": "influx"}, "name the reading"),
        ({"format": "senml", "value": "a", "time": "t"}, "remove time"),
    ],
)
def test_bad_configs(config, message):
    with pytest.raises(ValueError, match=message):
        PayloadFormat(**config)


SPECS = [
    (PayloadFormat(), 1),
    (PayloadFormat(), 2),
    (PayloadFormat(format="msgpack", value="v.0"), 1),
    (PayloadFormat(value="v", time="t", timezone="Europe/Berlin", inputs={"a": "n"}), 1),
    (PayloadFormat(value=["v", "n.v"], time="t", key="bn"), 2),
    (PayloadFormat(fields=["v", "n"], where={"t": 1}), 1),
    (PayloadFormat(format="senml", value="v", key="bn"), 1),
    (PayloadFormat(format="influx", value="v", key="n"), 1),
]
names = st.sampled_from(["v", "t", "n", "bn", "bt", "bv", "vs", "value"])
documents = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-(2**63), 2**63)
    | names
    | st.text(max_size=8)
    | st.datetimes().map(str),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=4),
    max_leaves=10,
)


@settings(max_examples=400)
@given(
    st.binary(max_size=40)
    | st.text('mnv=1i,\\" \n', max_size=20).map(str.encode)
    | documents.map(msgpack.packb)
    | documents.map(lambda document: json.dumps(document).encode())
)
def test_any_bytes_give_sound_readings_or_a_payload_error(payload):
    for spec, size in SPECS:
        try:
            found = decode(spec, payload, NOW, size)
        except PayloadError as error:
            assert error.reason in get_args(Reason)
            assert len(str(error)) < 1000 and "\n" not in str(error)
            continue
        for readings in found:
            assert readings.values.shape == (len(readings.times), size)
            assert np.isfinite(readings.times).all() and not np.isinf(readings.values).any()
            assert all(column.shape == readings.times.shape for column in readings.inputs.values())


@given(st.lists(st.text(min_size=1, max_size=5), min_size=1, max_size=4), st.floats(-1e300, 1e300))
def test_any_keys_can_be_named_by_a_path(keys, value):
    document = value
    for key in reversed(keys):
        document = {key: document}
    assert read(document, value=".".join(keys))[0].values.item() == value


@given(st.text("ab ,=é", min_size=1, max_size=8), st.integers(-(2**53), 2**53))
def test_any_influx_tag_survives_escaping(tag, value):
    escaped = "".join("\\" + letter if letter in " ,=" else letter for letter in tag)
    (readings,) = read(f"m,k={escaped} v={value}i".encode(), format="influx", value="v", key="k")
    assert (readings.key, readings.values.item()) == (tag, value)


_NUMBERS = st.floats() | st.integers(-(2**63), 2**63) | st.floats(1e9, 2e12) | st.booleans()


@given(st.lists(st.tuples(_NUMBERS, _NUMBERS | st.none()), min_size=1, max_size=4))
def test_a_batch_reads_as_its_entries_do_one_by_one(pairs):
    def outcome(document):
        try:
            [found] = read(msgpack.packb(document), value="v", time="t")
        except PayloadError as error:
            return error.reason
        return found.times.tobytes(), found.values.tobytes()

    times, values = zip(*pairs, strict=True)
    assert outcome({"t": times, "v": values}) == outcome([{"t": [t], "v": v} for t, v in pairs])


@pytest.mark.parametrize(
    ("payload", "each", "rows"),
    [
        ([4, "5.5"], 1, [[2, 4, 5.5, NAN, NAN]]),
        (4, 1, [[1, 4, NAN, NAN, NAN]]),
        ([4, None], 1, [[1, 4, NAN, NAN, NAN]]),
        ([[1, 2], [3, 4]], 2, [[2, 1, 2, 3, 4]]),
        ([1, 2], 2, [[1, 1, 2, NAN, NAN]]),
        ([], 2, [[0, NAN, NAN, NAN, NAN]]),
        ([{"value": None}, {"value": []}], 2, [[NAN] * 5, [0, NAN, NAN, NAN, NAN]]),
    ],
)
def test_a_list_of_detections_is_one_reading(payload, each, rows):
    assert_array_equal(read(payload, 5, detection_size=each)[0].values, rows)


@pytest.mark.parametrize(
    "scan", [[[1, 2]] * 3, [[1, 2], [3]], [1, 2, 3], [[1, "x"]], [[[1, 2]]], {"x": 1}, [1, [2, 3]]]
)
def test_what_is_no_scan_is_refused(scan):
    assert refusal({"value": scan}, size=5, detection_size=2) == "value"
