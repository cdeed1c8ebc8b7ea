from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.core.durations import parse_duration
from streamsmc.formats.timestamps import to_seconds


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("10m", 600), ("1h 30min", 5400), ("1.5 Days", 129600)]
)
def test_durations(text, seconds):
    assert parse_duration(text).total_seconds() == seconds


@pytest.mark.parametrize("text", ["", "10", "m", "-1s", "1h30", "3 months", "9" * 30 + "d"])
def test_other_text_is_no_duration(text):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(text)


@given(st.integers(2 * 10**8, 4 * 10**9), st.integers(-720, 840), st.sampled_from([0, 3, 6, 9]))
def test_every_spelling_of_a_moment_agrees(seconds, minutes, power):
    moment = datetime.fromtimestamp(seconds, UTC).astimezone(timezone(timedelta(minutes=minutes)))
    assert to_seconds(moment.isoformat()) == to_seconds(seconds * 10**power) == seconds
    assert to_seconds(str(moment.replace(tzinfo=None)), zone=moment.tzinfo) == seconds
