import json

import msgpack
import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamsmc.formats.payloads import PayloadError, PayloadFormat, decode
from streamsmc.formats.single_readings import single_reader

NOW = 1_772_700_000.0
SPECS = [
    {},
    {"value": "v"},
    {"value": "v", "time": "t"},
    {"value": "in.v", "time": "in.t", "time_unit": "ms"},
    {"fields": ["v", "value"], "time": "t", "timezone": "Europe/Berlin"},
    {"value": "v", "time": "t", "key": "id", "where": {"ok": True}},
    {"format": "json", "key": ["id", "t"]},
]
odd = [None, True, "", "21,5", "unavailable", "2026-03-04 09:08:09", 10**30, NOW * 1000, [], [1, 2]]
scalars = st.one_of(st.floats(), st.integers(-99, 2**63), st.sampled_from([NOW, *odd]))
tables = st.dictionaries(st.sampled_from(["v", "value", "t", "id", "ok"]), scalars)
documents = scalars | st.builds(lambda outer, inner: outer | {"in": inner}, tables, tables)


def outcome(read):
    try:
        return read()
    except PayloadError as error:
        return error.reason


@settings(max_examples=400)
@given(documents, st.booleans())
@example({"v": 21.5, "t": NOW, "id": 7, "ok": True, "in": {}}, False)
def test_the_short_cut_reads_a_payload_as_the_long_way_does_or_declines(document, binary):
    text = json.dumps(document)
    payload = msgpack.packb(document) if binary and str(10**30) not in text else text.encode()
    for spec in (PayloadFormat(**keys) for keys in SPECS):
        short = outcome(lambda spec=spec: single_reader(spec)(payload, NOW))
        long = outcome(lambda spec=spec: decode(spec, payload, NOW))
        if isinstance(short, tuple):
            key, time, stamped, values = short
            found = [(r.key or "", r.field or "", *r.times, r.stamped, *r.values[0]) for r in long]
            np.testing.assert_equal([(key, f, time, stamped, v) for f, v in values], found)
        else:
            assert short in (None, long)


def test_usual_payloads_take_the_short_cut():
    assert single_reader(PayloadFormat())(b"21.5", NOW) == ("", NOW, False, [("", 21.5)])
    read = single_reader(PayloadFormat(fields=["a", "b.c"], time="t"))
    found = read(b'{"a": 1, "b": {"c": 2.5}, "t": "1970-01-01T00:01:00Z"}', NOW)
    assert found == ("", 60.0, True, [("a", 1), ("b.c", 2.5)])
