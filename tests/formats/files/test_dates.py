from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

SPELLINGS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y-%m-%d %H:%M:%S.000 UTC",
    "%Y-%m-%d %H:%M:%S +0000",
    "%Y-%m-%d_%H.%M.%S",
    "%Y-%m-%d %H.%M",
    "%Y/%m/%d %H:%M",
    "%Y年%m月%d日 %H:%M",
    "%Y%m%dT%H%M%S",
    "%Y%m%d%H%M%S",
    "%Y%m%d%H%M",
    "%d.%m.%Y %H:%M:%S",
    "%d.%m.%y, %H:%M",
    "%d/%m/%Y %H:%M",
    "%d-%m-%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%m/%d/%y %H:%M",
    "%a %m/%d/%Y %H:%M",
    "%d %b %Y %H:%M",
    "%d-%b-%y %H:%M",
    "%d/%b/%Y:%H:%M:%S +0000",
    "%B %d, %Y %I:%M %p",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
]


def column(cells, name="time"):
    return f"{name};v\n" + "".join(f"{cell};{at % 3}\n" for at, cell in enumerate(cells))


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=5)
@given(st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1)))
def test_spellings(read, spelling, start):
    start = start.replace(second=0, microsecond=0, tzinfo=UTC)
    dates = [start + timedelta(days=3 * at, minutes=at) for at in range(14)]
    found = read(column(date.strftime(spelling) for date in dates))
    assert found.stamps == [date.timestamp() for date in dates]


@pytest.mark.parametrize(
    ("cells", "given", "times"),
    [
        (["03/04/2026"], {"order": "dmy"}, [utc(2026, 4, 3)]),
        (["03/04/2026"], {"order": "mdy"}, [utc(2026, 3, 4)]),
        (["26-03-04"], {"order": "ymd"}, [utc(2026, 3, 4)]),
        (["1/1/2025", "1/1/2026"], {}, [utc(2025, 1, 1), utc(2026, 1, 1)]),
        (["2026-03", "Apr 2026"], {}, [utc(2026, 3, 1), utc(2026, 4, 1)]),
        (["2026Q2", "2026-Q3"], {}, [utc(2026, 4, 1), utc(2026, 7, 1)]),
        (["2026-03-04 24:00"], {}, [utc(2026, 3, 5)]),
        (
            ["2026-03-04 09:00 CET", "4 Mar 2026 10:00 GMT+1"],
            {},
            [utc(2026, 3, 4, h) for h in (8, 9)],
        ),
        (["2026-03-04 09:00"], {"zone": "Asia/Tokyo"}, [utc(2026, 3, 4)]),
        (["day 063 of 2026"], {"pattern": "day %j of %Y"}, [utc(2026, 3, 4)]),
        (["1772582400000", "1772582400500"], {}, [utc(2026, 3, 4), utc(2026, 3, 4) + 0.5]),
        (["1772582400000000000"], {}, [utc(2026, 3, 4)]),
        (["1500", "2500"], {"unit": "ms"}, [1.5, 2.5]),
        (["46085,33333333"], {"unit": "spreadsheet"}, [utc(2026, 3, 4, 8)]),
        (["11:59 PM", "0:00:30", "00:01:00.5"], {}, [86340, 86430, 86460.5]),
    ],
)
def test_times(read, cells, given, times):
    assert read(column(cells), **given).stamps == times


@pytest.mark.parametrize(
    "cells", [["03/04/2026"] * 3, ["3/4/26", "3/5/26"], ["26/03/04", "26/03/05", "26/03/06"]]
)
def test_ambiguous_dates_name_the_flag(read, cells):
    with pytest.raises(ValueError, match="ambiguous; give --date-order"):
        read(column(cells))


def test_a_date_far_down_the_file_settles_the_order(read):
    found = read(column(["03/12/2026"] * 1500 + ["03/13/2026"]))
    assert found.stamps[0] == utc(2026, 3, 12)


def test_spreadsheet_dates_are_never_a_silent_guess(read):
    dates, numbers = (read(column([46085, 46086], name)) for name in ("Date", "time"))
    assert (dates.stamps[0], numbers.stamps[0]) == (utc(2026, 3, 4), 46085)
    assert "--time-unit" in dates.notes and "--time-unit" in numbers.notes


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "clocks", ["0:00 1:00 2:00 2:00 3:00", "1:00 1:30 2:00 2:30 2:00 2:30 3:00"]
)
def test_the_hour_that_comes_twice(read, clocks, direction):
    cells = [f"2026-10-25 {clock}" for clock in clocks.split()][::direction]
    stamps = read(column(cells), zone="Europe/Berlin").stamps
    step = stamps[1] - stamps[0]
    assert stamps == [stamps[0] + step * at for at in range(len(cells))]
