import math

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from benchmarks.calibration_models import HeavyFixes, RangeBearing, wrapped
from streamsmc.core.reliability import LOST_TRACK, MISFIT
from streamsmc.math import cos
from streamsmc.models import Growth, HiddenMarkov, Level, Linear
from tests.oracles import chain_posterior, marginal_stds, moments
from tests.toys import TIMES, Swing, swing_readings

pytestmark = pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")


def smooth(model, ys, times=None, **options):
    return smc.smooth(model, ys, times, method="gaussian", **options)


def coverage(found, states):
    return np.mean((found.lower <= states) & (states <= found.upper))


@pytest.mark.parametrize("model", [RangeBearing(), HeavyFixes()])
def test_keeps_the_contract(model):
    smc.check_estimator(model, method="gaussian", paths=2)


def test_is_exact_for_a_linear_model_with_partly_missing_readings():
    found = smooth(Swing(), swing_readings(), TIMES, diagnostics=True)
    means, cov, log_likelihood = Swing().exact(swing_readings())
    np.testing.assert_allclose([found.mean, found.std], [means, marginal_stds(cov)], atol=1e-10)
    np.testing.assert_allclose(found.cov, np.einsum("titj->tij", cov), atol=1e-10)
    assert found.log_likelihood == pytest.approx(log_likelihood)
    assert not found.monte_carlo_error.any()
    np.testing.assert_allclose(
        found.residual[0], (swing_readings()[0] - [1, 3]) / np.sqrt([4.64, 7.25])
    )


def test_its_particles_are_draws_from_its_estimates():
    found = smooth(Swing(), swing_readings(), TIMES, keep_particles=True, particles=10_000, seed=1)
    total = found.apply(lambda a, b: a + b)
    _, cov, _ = Swing().exact(swing_readings())
    std = np.sqrt(np.einsum("titj->t", cov))
    assert np.all(np.abs(total.mean[:, 0] - found.mean.sum(axis=1)) < 0.05 * std)
    np.testing.assert_allclose(total.std[:, 0], std, rtol=0.04)


def test_a_noiseless_decay_is_smoothed_back_to_its_start():
    """Each step back doubles any error, and the later variances are far below rounding."""

    @smc.model
    class Settling:
        def initial(self):
            return smc.Normal(0.0, 1.0)

        def transition(self, x, step):
            return 0.5 * x + 10.1

        def observation(self, x, step):
            return smc.Normal(x, 1.0)

    _, ys = smc.simulate(Settling(), 200, seed=1)
    slopes = 0.5 ** np.arange(200)
    precision = 1 + slopes @ slopes
    found = smooth(Settling(), ys)
    assert found.mean[0, 0] == pytest.approx(slopes @ (ys[:, 0] - 20.2 * (1 - slopes)) / precision)
    assert found.std[0, 0] == pytest.approx(precision**-0.5)


@smc.model
class Read:
    """A walk, which subclasses read in their own ways."""

    def initial(self):
        return smc.Normal(2.0, 0.5)

    def transition(self, x, step):
        return smc.Normal(0.2 + 0.9 * x, 0.1)

    def observation(self, x, step):
        return smc.StudentT(4.0, x, 0.3)

    def likelihood(self, y, x):
        return stats.t.pdf(y, 4, x, 0.3)


@smc.model
class Counted(Read):
    exposure: float = 1.0

    def observation(self, x, step):
        return smc.Poisson(self.exposure * math.exp(x))

    def likelihood(self, y, x):
        return stats.poisson.pmf(y, self.exposure * np.exp(x))


@smc.model
class Truncated(Read):
    """A law whose moments come from draws."""

    def observation(self, x, step):
        return smc.TruncatedNormal(x * x, 1.0, 0.0)

    def likelihood(self, y, x):
        return stats.norm.pdf(y, x * x) / stats.norm.cdf(x * x)


@pytest.mark.parametrize("model", [Read(), Counted(), Truncated()])
def test_is_close_to_a_grid(model):
    grid, (_, ys) = np.linspace(-1, 5, 601), smc.simulate(model, 100, seed=2)
    moves = 0.01 * stats.norm.pdf(grid, 0.2 + 0.9 * grid[:, None], 0.1)
    likelihoods = [model.likelihood(y, grid) for y in ys[:, 0]]
    initial = 0.01 * stats.norm.pdf(grid, 2, 0.5)
    _, smoothed, log_likelihood = chain_posterior(initial, [moves] * 99, likelihoods)
    (mean, std), found = moments(smoothed, grid), smooth(model, ys)
    assert np.sqrt(np.mean(((found.mean[:, 0] - mean) / std) ** 2)) < 0.2
    assert np.mean(found.std[:, 0] / std) == pytest.approx(1, abs=0.06)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1.5)


@smc.distribution
class WrappedNormal:
    mean: float
    std: float

    def draw(self, rng):
        return self.mean + self.std * rng.normal()

    def log_density(self, value):
        return (cos(value - self.mean) - 1) / self.std**2 - math.log(self.std * 2.5066)


@smc.model
class Bearing:
    """A point that circles the sensor, so that its bearing wraps again and again."""

    def initial(self):
        return smc.Normal(-1.0, 0.05), smc.Normal(0.0, 0.2)

    def transition(self, x, step):
        c, s = math.cos(0.2), math.sin(0.2)
        return smc.Normal(c * x[0] - s * x[1], 0.01), smc.Normal(s * x[0] + c * x[1], 0.01)

    def observation(self, x, step):
        return smc.Normal(math.atan2(x[1], x[0]), 0.1)


@smc.model
class Degrees(Bearing):
    def observation(self, x, step):
        return smc.Normal(math.degrees(math.atan2(x[1], x[0])) % 360, math.degrees(0.1))


@smc.model
class Looped(Bearing):
    def observation(self, x, step):
        angle = math.atan2(x[1], x[0])
        while angle < 0:
            angle += 2 * math.pi
        return smc.Normal(angle, 0.1)


@smc.model
class Hours(Bearing):
    def observation(self, x, step):
        return smc.Normal(math.atan2(x[1], x[0]) * 12 / math.pi, 1.2 / math.pi)


@pytest.mark.parametrize(
    ("model", "turn"), [(Degrees(), 360), (Looped(), 2 * np.pi), (Hours(), 24)]
)
def test_a_bearing_may_be_written_in_any_way_and_read_on_any_turn(model, turn):
    states, ys = smc.simulate(Bearing(), 200, seed=1)
    expected = smooth(Bearing(), wrapped(ys))
    assert np.sqrt(np.mean((expected.mean - states) ** 2)) < 0.1
    assert expected.reliable.all() and not expected.collapses
    found = smooth(model, (ys * turn / (2 * np.pi)) % turn)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-5)


@smc.model
class Heading:
    def initial(self):
        return smc.Normal(3.0, 0.2)

    def transition(self, x, step):
        return smc.Normal(wrapped(x + 0.3), 0.05)

    def observation(self, x, step):
        return WrappedNormal(x, 0.2)


def test_a_state_that_wraps_with_a_density_that_repeats():
    _, ys = smc.simulate(Heading(), 200, seed=1)
    found = smooth(Heading(), ys % (2 * np.pi))
    ramp = 0.3 * np.arange(200)[:, None]
    straight = smooth(
        Level(0.05, 0.2, initial_mean=3, initial_std=0.2), np.unwrap(ys, axis=0) - ramp
    )
    assert np.abs(wrapped(found.mean - straight.mean - ramp)).max() < 0.02
    np.testing.assert_allclose(found.std, straight.std, rtol=0.06)


DEPTHS = np.arange(200.0) ** 1.5


def test_a_table_is_not_read_past_its_end_and_its_steps_are_no_angle():
    @smc.model
    class Sounding(Read):
        def observation(self, x, step):
            return smc.Normal(DEPTHS[int(20 * x)], 30.0)

    states, ys = smc.simulate(Sounding(), 200, seed=1)
    assert 0.8 < coverage(smooth(Sounding(), ys), states) < 0.97


def test_a_wide_prior_around_the_sensor():
    model, held = RangeBearing(east=0.0, north=0.0, spread=1000.0), []
    for seed in range(10):
        states, ys = smc.simulate(model, 100, seed=seed)
        held.append(coverage(smooth(model, ys), states))
    assert 0.85 < np.mean(held) < 0.95


def test_a_wild_reading_is_skipped_and_a_lasting_jump_is_followed():
    model, ys = Level(drift=0.1), np.zeros(40)
    ys[10], ys[30:] = 1e4, 500
    found = smooth(model, ys)
    assert np.flatnonzero(found.erased).tolist() == [10, 30, 31]
    np.testing.assert_allclose(found.mean[:, 0], 500.0 * (np.arange(40) > 31), atol=1e-6)
    assert found.reliable[:20].all() and found.alarms[31] & LOST_TRACK


def test_alarms():
    _, ys = smc.simulate(Level(drift=0.1), 5000, seed=1)
    assert smooth(Level(drift=0.1), ys).reliable.all()
    for wrong in (Level(drift=0.1, noise=0.4), Level(drift=0.002)):
        assert np.mean(smooth(wrong, ys).alarms & MISFIT > 0) > 0.5
    _, ys = smc.simulate(Growth(), 100, seed=1)
    with pytest.warns(smc.AccuracyWarning, match="far from Gaussian"):
        assert np.mean(smooth(Growth(), ys).reliable) < 0.4


def test_takes_a_singular_covariance():
    model = Linear([[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]], [1, 0], initial_cov=1e10)
    states, ys = smc.simulate(model, 2000, seed=1)
    assert coverage(smooth(model, ys), states) == pytest.approx(0.9, abs=0.025)


def test_refuses_a_whole_number():
    with pytest.raises(smc.ModelError, match="whole number"):
        smooth(HiddenMarkov(), [1.0])


def test_a_count_that_is_rare_but_possible_is_no_misfit():
    rare = Counted(exposure=0.001)
    assert smooth(rare, [1.0]).reliable.all()  # 11 standard deviations, but a chance of 1 in 120
    assert not smooth(rare, [9.0]).reliable.any()
