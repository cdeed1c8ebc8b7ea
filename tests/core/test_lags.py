from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsmc as smc
from streamsmc.core import window
from streamsmc.models import Level, Sensor
from tests.streams import assert_same


@given(st.integers(0, 6), st.integers(1, 5), st.integers(0, 30))
def test_estimates_come_out_in_blocks_after_the_lag(lag, block, count):
    smoother = smc.Smoother(Level(), lag=lag, block=block, particles=8)
    assert len(smoother.extend(np.zeros(count))) == max(count - lag, 0) // block * block


def test_a_duration_waits_for_time_to_pass_up_to_the_cap():
    smoother = smc.Smoother(Level(), lag=timedelta(minutes=1), max_lag=3)
    times = [0, 30, 59, 60, 200, 201, 202, 203]
    final = [smoother.push(1.0, time).time.tolist() for time in times]
    assert final == [[], [], [], [0], [30, 59, 60], [], [], [200]]


@pytest.mark.parametrize("method", ["exact", "backward"])
@pytest.mark.parametrize(("drift", "least", "most"), [(3.0, 1, 5), (0.3, 5, 20), (0.05, 25, 100)])
def test_auto_waits_about_as_long_as_it_helps(method, drift, least, most):
    model = Level(drift=drift)
    _, ys = smc.simulate(model, 1500, seed=1)
    smoother = smc.Smoother(model, lag="auto", block=5, method=method, seed=1)
    found, best = smoother.extend(ys), smc.smooth(model, ys, method="exact")
    assert least <= len(smoother.pending) <= most + 4
    late = found.index[300:]
    assert np.mean(((found.mean[late] - best.mean[late]) / best.std[late]) ** 2) < 0.04


def test_auto_stops_at_the_cap():
    smoother = smc.Smoother(Level(drift=0.001), lag="auto", max_lag=24, method="exact")
    smoother.extend(np.random.default_rng(0).normal(size=200))
    assert 20 <= len(smoother.pending) <= 24


LAGS = [0, 4, timedelta(seconds=3), timedelta(0), "auto"]


@pytest.mark.parametrize("model", [Level(), Sensor()], ids=["level", "sensor"])
@pytest.mark.parametrize("lag", LAGS, ids=str)
def test_the_compiled_loop_gives_what_python_would(model, lag, monkeypatch):
    times = np.cumsum(np.random.default_rng(0).integers(0, 4, 150))
    ys = np.random.default_rng(1).normal(size=150)
    ys[:3], ys[100:] = np.nan, ys[100:] * (1e40 if model == Sensor() else 1)

    def run():
        smoother = smc.Smoother(
            model, lag=lag, method="backward", block=2, particles=32, seed=1, max_lag=20
        )
        return *smoother.advance(ys, times), smoother.flush()

    slid, slide = [], window.slide
    monkeypatch.setattr(window, "slide", lambda *given: slid.append(slide(*given)))
    compiled = run()
    assert slid
    monkeypatch.setattr(window, "_MOST_STEPS", 0)
    for found, expected in zip(compiled, run(), strict=True):
        assert_same(found, expected)


def test_path_diversity_shows_what_the_backward_pass_repairs():
    _, ys = smc.simulate(Level(), 100, seed=1)
    found = {}
    for method in ("genealogy", "backward", "exact"):
        smoother = smc.Smoother(Level(), lag=80, method=method, particles=200, seed=1)
        assert np.isnan(smoother.path_diversity)
        smoother.extend(ys)
        found[method] = smoother.path_diversity
    assert 3 <= 3 * found["genealogy"] < found["backward"] <= 200
    assert np.isnan(found["exact"])
