import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsmc as smc
from tests.engines.variable_rate.toys import Ramps, Shifts
from tests.streams import assert_same, run, simulated


@pytest.mark.parametrize(
    ("model", "count", "options"),
    [
        (Shifts(), 30, {"moves": 3}),
        (Ramps(), 30, {"moves": 3, "lag": "auto", "max_lag": 12}),
        (Shifts(spacing=0.04), 15, {"particles": 16}),
    ],
    ids=["moves", "looking ahead", "knots that overfill the tree"],
)
def test_check_estimator(model, count, options):
    smc.check_estimator(model, *simulated(model, count), paths=2, **options)


@pytest.mark.parametrize("model", [Shifts(), Ramps()])
def test_paths_join_across_blocks(model):
    _, ys = smc.simulate(model, 40, seed=2)
    paths = smc.Smoother(model, lag=4, block=3, particles=200, paths=20, seed=1).extend(ys).paths
    knot, age = paths[1:, :, 1], paths[:, :, 2]
    np.testing.assert_allclose(np.diff(age, axis=0)[knot == 0], 1.0)
    assert 0.1 < knot.mean() < 0.5


def test_a_long_stream_stays_as_accurate_as_the_whole_series():
    states, ys = smc.simulate(Shifts(spacing=10), 1000, seed=3)
    whole = smc.smooth(Shifts(spacing=10), ys, particles=300, moves=4, seed=1)
    streamed = run(
        smc.Smoother(Shifts(spacing=10), lag=20, block=10, particles=300, moves=4, seed=1),
        ys,
        whole.time,
    )
    errors = [np.mean((e.mean[:, 0] - states[:, 0]) ** 2) for e in (streamed, whole)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)
    assert errors[0] == pytest.approx(np.mean(streamed.std[:, 0] ** 2), rel=0.3)


def test_prediction_forgets_the_level_at_the_rate_of_the_knots():
    smoother = smc.Smoother(Shifts(), lag=0, particles=20_000, seed=1)
    assert smoother.predict(1).std[0, 0] == pytest.approx(2.0, rel=0.03)
    smoother.extend([2.0, 2.0])
    expected = smoother.filtered.mean[0, 0] * np.exp(-np.arange(1, 4) / 3)
    np.testing.assert_allclose(smoother.predict(3).mean[:, 0], expected, atol=0.08)
    with pytest.raises(ValueError, match="knots away"):
        smoother.predict(1, dt=1e12)


def test_a_wild_reading_is_passed_over():
    ys = np.ones(12)
    ys[5] = 1e9
    smoother = smc.Smoother(Shifts(spacing=50), lag=12, seed=1)
    found = run(smoother, ys, np.arange(12.0))
    assert smoother.collapses == 1
    np.testing.assert_allclose(found.mean[:, 0], 1.0, atol=0.15)


def test_an_outage_of_years_takes_no_longer_than_a_short_one():
    times = np.append(np.arange(5.0), 1e12 + np.arange(5.0))
    found = smc.smooth(Shifts(spacing=50), [1.0] * 5 + [-2.0] * 5, times, particles=300, seed=1)
    np.testing.assert_allclose(found.mean[:, 0], [1] * 5 + [-2] * 5, atol=0.3)


READINGS = st.sampled_from([0.0, 1.0, -3.0, np.nan, 1e4, 1e300])
GAPS = st.sampled_from([0.0, 1.0, 1.0, 30.0, 1e6])


@settings(max_examples=12)
@given(
    st.lists(st.tuples(READINGS, GAPS), min_size=1, max_size=20), st.integers(0, 20), st.booleans()
)
def test_any_stream_gives_finite_estimates_however_it_is_cut(readings, cut, ahead):
    ys, gaps = np.array(readings).T
    model = Ramps() if ahead else Shifts()
    first, second = (
        run(
            smc.Smoother(model, lag=3, particles=16, moves=2, paths=2, seed=1),
            ys,
            gaps.cumsum(),
            cuts,
        )
        for cuts in ([], [min(cut, len(ys))])
    )
    assert_same(first, second)
    assert np.isfinite(first.mean).all()
    assert np.isfinite(first.paths).all()
    assert (first.mean[:, -1] >= 0).all()


@pytest.mark.parametrize(
    "option", [{"method": "marginal"}, {"method": "exact"}, {"filter": "guided"}, {"learn": True}]
)
def test_options_that_cannot_be_honoured_are_refused(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} is"):
        smc.Smoother(Shifts(), lag=2, **option)


def test_knots_are_listed_with_their_uncertainty():
    chances = np.zeros((30, 1))
    chances[5], chances[11:15], chances[25] = 1.0, 0.2, 0.3
    estimates = smc.Estimates(("knot",), np.arange(30), 2.0 * np.arange(30), chances, chances)
    found = smc.find_knots(estimates, within=5)
    np.testing.assert_allclose(found, [[9.0, 24.0], [0.68, 2.72], [1.0, 0.8]])
    assert not len(smc.find_knots(estimates[:0]).time)
