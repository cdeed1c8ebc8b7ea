"""Tempering, against Kalman, on readings that would leave a bootstrap filter one particle."""

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import Level
from tests.oracles import assert_unbiased
from tests.toys import constant_velocity


def standardised(model, ys, seeds=12, **options):
    """Each run's error in exact stds, its std over the exact one, and its likelihood's error."""
    exact, options = smc.smooth(model, ys, method="exact"), {"filter": "bootstrap"} | options
    runs = [smc.smooth(model, ys, seed=seed, **options) for seed in range(seeds)]
    assert not any(run.collapses for run in runs)
    return (
        np.array([(run.mean - exact.mean) / exact.std for run in runs]),
        np.array([run.std / exact.std for run in runs]),
        np.array([run.log_likelihood - exact.log_likelihood for run in runs]),
    )


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_a_sharp_sensor_under_a_wide_prior(noise):
    model = Level(noise=noise)
    errors, widths, fits = standardised(
        model, smc.simulate(model, 12, seed=1)[1], method="backward"
    )
    assert_unbiased(errors, 0, ceiling=0.04)
    assert_unbiased(widths, 1, slack=0.01)
    assert_unbiased(np.exp(fits), 1, ceiling=0.4)


def test_a_sensor_sharper_than_rounding_gives_no_false_likelihood():
    model, ys = Level(noise=1e-20), smc.simulate(Level(), 12, seed=1)[1] + 5
    with pytest.warns(smc.AccuracyWarning):
        found = smc.smooth(model, ys, method="backward", filter="bootstrap", seed=1)
    assert found.log_likelihood < smc.smooth(Level(noise=1e-9), ys, method="exact").log_likelihood


@pytest.mark.parametrize("method", ["backward", "marginal"])
@pytest.mark.parametrize("blank", [[], [0], [1]])
def test_a_velocity_that_is_first_seen_in_a_later_position(method, blank):
    model = constant_velocity(drift=0.5, spread=1e4)
    ys = smc.simulate(model, 5, seed=1)[1]
    ys[blank] = np.nan
    errors, widths, fits = standardised(model, ys, method=method, particles=2000)
    assert_unbiased(errors, 0, ceiling=0.15)
    assert_unbiased(widths, 1, slack=0.15, ceiling=0.1)
    assert_unbiased(fits, 0, slack=0.5, ceiling=0.5)


@smc.model
class Tagged:
    """A whole number and a positive rate: moves must leave the first, and keep to the second."""

    gains: tuple = (1.0, 3.0)

    def initial(self):
        return smc.Categorical((0.5, 0.5)), smc.Exponential(100.0)

    def transition(self, x, step):
        return x[0], smc.Normal(x[1], 1.0)

    def observation(self, x, step):
        return smc.Normal(self.gains[x[0]] * x[1], 0.01)


def test_whole_numbers_and_bounds_are_kept():
    runs = [smc.smooth(Tagged(), [30.0], method="backward", seed=seed) for seed in range(30)]
    odds = np.exp(-10 / 100) / 3 / np.exp(-30 / 100)
    chance = odds / (1 + odds)
    found = [run.mean[0] for run in runs]
    assert_unbiased(found, [chance, 10 * chance + 30 * (1 - chance)], ceiling=np.array([0.03, 0.6]))


def test_a_rescue_does_not_depend_on_how_the_stream_is_cut():
    smc.check_estimator(constant_velocity(0.5, 1e3), method="backward", particles=100, paths=2)
