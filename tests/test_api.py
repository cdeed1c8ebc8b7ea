import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsmc as smc
from streamsmc.models import Growth, Level
from tests.streams import assert_same
from tests.toys import Swing

YS = [1.0, np.nan, 3.0]
DATES = pd.to_datetime(["2026-03-04 00:00", "2026-03-04 00:01", "2026-03-04 00:05"])
SECONDS = 1772582400 + np.array([0, 60, 300.0])


@pytest.mark.parametrize(
    "arguments",
    [
        ([1, None, 3], SECONDS.astype(int).tolist()),
        ([[1], None, [3]], DATES),
        (iter([1, np.inf, 3]), DATES.to_numpy().astype("M8[m]")),
        (np.ma.masked_equal([1, 2, 3], 2), DATES.to_pydatetime().tolist()),
        (np.array([1, 0, np.nan, 0, 3], np.float32)[::2], pd.Series(DATES)),
        (pd.Series([1, pd.NA, 3], DATES, dtype="Int64"),),
        (pd.Series(YS, DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),),
        (pd.Series(YS, DATES.to_period("min")),),
        (pd.DataFrame({"y": YS}, DATES.as_unit("ns")),),
    ],
)
def test_every_form_of_a_series_gives_the_same(arguments):
    assert_same(smc.smooth(Level(), *arguments, seed=1), smc.smooth(Level(), YS, SECONDS, seed=1))


def test_push_takes_dates_and_partly_missing_vectors():
    smoother = smc.Smoother(Swing(), lag=0, seed=1)
    smoother.push((1, None), datetime(2026, 3, 4, tzinfo=UTC))
    smoother.push(None, DATES[1])
    last = smoother.push(np.array([2.0, 1.0]), np.datetime64("2026-03-04T00:05"))
    ys = [[1, np.nan], [np.nan, np.nan], [2, 1]]
    assert_same(last, smc.Smoother(Swing(), lag=0, seed=1).extend(ys, SECONDS)[2])
    assert_same(last, smoother.filtered)


def test_to_pandas():
    table = smc.smooth(Level(), pd.Series(YS, DATES)).to_pandas(dates=True)
    assert list(table) == ["level", "level_std", "level_lower", "level_upper"]
    assert list(table.index) == list(DATES.tz_localize("UTC"))


def test_no_readings_and_no_band():
    assert smc.smooth(Swing(), []).mean.shape == (0, 2)
    assert len(smc.Smoother(Level(), lag=0).filtered) == 0
    assert smc.smooth(Level(), YS, interval=None).lower is None


@smc.model
class Pushed:
    input_names = ("force", "gain")

    def initial(self):
        return smc.Normal(0.0, 1e-9)

    def transition(self, x, step):
        force, gain = step.inputs
        return smc.Normal(x + force * gain, 1e-9)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


def test_inputs_by_position_or_name():
    smoother = smc.Smoother(Pushed(), lag=0)
    smoother.extend([0, 0], inputs=pd.DataFrame({"gain": [1, 2], "force": [9, 3]}))
    smoother.push(0, inputs={"gain": 1, "force": 1})
    assert smoother.push(0, inputs=(2, 1)).mean[0, 0] == pytest.approx(9)
    assert smoother.predict(2).mean[:, 0] == pytest.approx([11, 13])
    assert smoother.predict(1, inputs=[[5, 1]]).mean[0, 0] == pytest.approx(14)
    with pytest.raises(ValueError, match="the model reads force, gain"):
        smoother.push(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.push(1.0, 4.0), "reading 1 is 4.0; times must not decrease"),
        (lambda s: s.extend([1, 2], [7, np.nan]), "reading 2 is nan; it must be finite"),
        (lambda s: s.extend([1, 2], [7]), "times has 1 entries for 2 readings"),
        (lambda s: s.push("warm"), "must be one number"),
        (lambda s: s.push([1, 2]), "must be one number"),
        (lambda s: s.push(1, "noon"), "times must be numbers or dates"),
        (lambda s: s.push(1, inputs=3), "no input_names"),
        (lambda s: s.predict(0), "steps is 0"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    smoother = smc.Smoother(Level(), lag=2)
    smoother.push(1.0, 5.0)
    before = smoother.snapshot()
    with pytest.raises(ValueError, match=message):
        call(smoother)
    assert smoother.snapshot() == before


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("lag", value) for value in (-3, 2.5, "soon", timedelta(seconds=-1))],
        *[("particles", value) for value in (0, 10**13)],
        ("block", 0),
        ("method", "best"),
        ("interval", 90),
        ("seed", "one"),
        ("filter", "guided"),
        ("resample_below", 2),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        smc.Smoother(Growth(), **{"lag": 1, name: value})


def test_seeds():
    first, again, other, unseeded = (smc.smooth(Growth(), YS, seed=s) for s in (1, 1, 2, None))
    assert_same(first, again)
    assert len({found.mean[0, 0] for found in (first, other, unseeded)}) == 3


def small(model=None, **changes):
    return smc.Smoother(model or Growth(), **{"lag": 2, "particles": 16, "seed": 1} | changes)


@given(st.data())
def test_a_damaged_snapshot_is_refused(data):
    smoother = small()
    smoother.extend(YS)
    whole = smoother.snapshot()
    at = data.draw(st.integers(0, 40) | st.integers(0, len(whole) - 1))
    flipped = whole[:at] + bytes([whole[at] ^ data.draw(st.integers(1, 255))]) + whole[at + 1 :]
    for damaged in (whole[:at], flipped):
        with pytest.raises(ValueError, match="snapshot"):
            smoother.restore(damaged)
    assert smoother.snapshot() == whole


def test_a_snapshot_of_something_else_is_refused():
    def sharper(self, x, step):
        return smc.Normal(x * x / 10, self.r)

    edited = smc.model(type("Growth", (Growth,), {"observation": sharper}))
    for other, message in [
        (small(lag=3), "lag = 2, not 3"),
        (small(Growth(q=2)), "parameter q = 10.0, not 2.0"),
        (small(Level()), "model = 'Growth', not 'Level'"),
        (small(edited()), "another definition of Growth"),
    ]:
        with pytest.raises(ValueError, match=message):
            other.restore(small().snapshot())
    with pytest.raises(ValueError, match="format 99; upgrade"):
        small().restore(msgpack.packb(["streamsmc.snapshot", 99, 0, b""]))


def test_importing_the_library_loads_no_daemon_and_no_pandas():
    code = "import streamsmc, sys; print(*sys.modules)"
    root = Path(smc.__file__).parents[1]
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert not {"streamsmc.daemon", "aiomqtt", "aiohttp", "pandas", "matplotlib"} & set(loaded)
