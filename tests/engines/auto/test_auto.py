import numpy as np
import pytest

import streamsmc as smc
from benchmarks.calibration import run
from benchmarks.calibration_models import CASES, RangeBearing
from streamsmc.models import Growth, HiddenMarkov, Level, Linear, Manoeuvre, Volatility
from tests.streams import assert_same
from tests.toys import TIMES, Swing, swing_readings

pytestmark = pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")
SINGULAR = Linear([[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]], [1, 0])


@pytest.mark.parametrize("model", [Level(), SINGULAR, HiddenMarkov()])
def test_is_exact_where_it_can_be(model):
    _, ys = smc.simulate(model, 30, seed=1)
    assert smc.Smoother(model, lag=3).method == "exact"
    assert_same(smc.smooth(model, ys), smc.smooth(model, ys, method="exact"))


def test_is_exact_for_a_users_own_linear_model():
    found = smc.smooth(Swing(), swing_readings(), TIMES)
    np.testing.assert_allclose(found.mean, Swing().exact(swing_readings())[0], atol=1e-10)


def test_a_model_that_is_linear_at_first_goes_on_when_it_is_not():
    @smc.model
    class Late:
        def initial(self):
            return smc.Normal(5.0, 0.1)

        def transition(self, x, step):
            return smc.Normal(x, 0.01)

        def observation(self, x, step):
            return smc.Normal(x * x if 10 <= step.index < 50 else x, 0.1)

    (states, ys), smoother = smc.simulate(Late(), 40, seed=1), smc.Smoother(Late(), lag=0)
    smoother.extend(ys[:10])
    assert smoother.method == "exact"
    assert np.abs(smoother.extend(ys[10:]).mean - states[10:]).max() < 0.03
    assert smoother.method == "gaussian"


@pytest.mark.parametrize("model", [Growth(), Volatility()])
def test_healthy_particles_are_left_alone(model):
    for seed in range(5):
        _, ys = smc.simulate(model, 150, seed=seed)
        found = smc.smooth(model, ys, seed=seed)
        assert_same(found, smc.smooth(model, ys, method="backward", seed=seed))
        assert found.reliable.all()


@pytest.mark.parametrize("lag", [10, 150])
def test_covers_where_particles_do_not_and_they_say_so(lag):
    case = CASES["range and bearing, 0.01"]
    runs = [run(case, seed, lag, "auto") for seed in range(12)]
    assert 0.84 < np.mean([r.coverage for r in runs]) < 0.96
    assert sum(r.flagged for r in runs) <= 1
    forced = [run(case, seed, lag, "backward") for seed in range(3)]
    assert np.mean([r.coverage for r in forced]) < 0.65
    assert all(r.flagged and r.methods == {"backward"} for r in forced)


def test_several_modes_and_a_component_with_no_noise():
    runs = [run(CASES["growth with an echo"], seed, 150, "auto") for seed in range(4)]
    assert 0.84 < np.mean([r.coverage for r in runs]) < 0.95


def switching():
    return smc.Smoother(RangeBearing(0.01), lag=3, particles=200, paths=2, seed=1)


def test_a_snapshot_at_any_step_about_a_switch_goes_on_exactly():
    _, ys = smc.simulate(RangeBearing(0.01), 40, seed=1)
    whole, single, methods = switching(), switching(), []
    expected = smc.Estimates.concatenate([whole.extend(ys), whole.flush()])
    for t, y in enumerate(ys):
        copy = switching()
        copy.restore(single.snapshot())
        assert copy.method == single.method
        rest = smc.Estimates.concatenate([copy.extend(ys[t:]), copy.flush()])
        assert_same(rest, expected[slice(len(ys) - len(rest), None)])
        assert copy.log_likelihood == whole.log_likelihood
        single.push(y)
        methods.append(single.method)
    assert (methods[0], methods[-1]) == ("backward", "gaussian")


def test_after_an_early_switch_the_likelihood_is_the_gaussian_smoothers():
    model = RangeBearing(0.01, east=1e5)  # too far off for the laws to bend, so it needs no mixture
    _, ys = smc.simulate(model, 100, seed=1)
    found, named = (smc.smooth(model, ys, method=m, seed=1) for m in ("auto", "gaussian"))
    np.testing.assert_array_equal([found.mean, found.std], [named.mean, named.std])
    assert found.log_likelihood == pytest.approx(named.log_likelihood)


def test_hands_over_late_in_a_stream():
    """The walk all but stops, and the particles' copies no longer come apart."""

    @smc.model
    class Freezing:
        def initial(self):
            return smc.Normal(0.0, 1.0), smc.Normal(0.0, 1.0)

        def transition(self, x, step):
            kept, std = (0.5, 1.0) if step.index < 400 else (1.0, 1e-5)
            return smc.Normal(kept * x[0] + 0.1 * x[1], std), smc.Normal(kept * x[1], std)

        def observation(self, x, step):
            return smc.StudentT(8.0, x[0], 1.0)

    _, ys = smc.simulate(Freezing(), 600, seed=1)
    smoother, named = (
        smc.Smoother(Freezing(), lag=5, method=m, seed=1) for m in ("auto", "gaussian")
    )
    smoother.extend(ys[:400])
    assert smoother.method == "backward"
    found, expected = smoother.extend(ys[400:])[-20:], named.extend(ys)[-20:]
    assert smoother.method == "gaussian"
    np.testing.assert_allclose([found.mean, found.std], [expected.mean, expected.std], atol=2e-3)


@pytest.mark.parametrize("options", [{"lag": "auto", "max_lag": 12}, {"moves": 1}, {"paths": 2}])
def test_keeps_the_contract(options):
    smc.check_estimator(RangeBearing(0.01), **options)


def test_learning_keeps_to_particles():
    assert smc.Smoother(Level(), lag=1, learn=True).method == "backward"


GAIN = 1.0


def test_an_edit_to_what_a_model_refers_to_is_noticed(monkeypatch):
    @smc.model
    class Scaled(Level):
        def observation(self, level, step):
            return smc.Normal(GAIN * level, 1.0)

    assert smc.smooth(Scaled(), [6.0]).mean[0, 0] == pytest.approx(6)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert smc.smooth(Scaled(), [6.0]).mean[0, 0] == pytest.approx(3)


def test_manoeuvre_keeps_the_options_of_its_own_engine():
    for options in ({}, {"moves": 4}, {"resampling": "residual"}):
        assert smc.Smoother(Manoeuvre(), lag=3, **options).names[-3:] == ("ay", "knot", "age")
