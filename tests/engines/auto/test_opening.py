import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.core.reliability import NOT_GAUSSIAN
from tests.oracles import moments

pytestmark = pytest.mark.filterwarnings("ignore::streamsmc.AccuracyWarning")
GRID = np.linspace(-6, 6, 24_001)


@smc.model
class Mirrored:
    """A constant, whose sign only the initial law hints at, until the reading of step `told`."""

    told: float = np.inf
    stair: float = 0.0

    def initial(self):
        return smc.Normal(0.3, 1.0)

    def transition(self, x, step):
        return x

    def observation(self, x, step):
        if self.stair:
            return smc.Normal(self.stair * np.floor(x / self.stair + 0.5), 0.01)
        return smc.Normal(x * x if step.index < self.told else x, 0.3)

    def exact(self, ys):
        """The posterior on GRID, and the log-likelihood."""
        means = np.where(np.arange(len(ys))[:, None] < self.told, GRID**2, GRID)
        logs = stats.norm.logpdf(ys[:, None], means, 0.3).sum(0) + stats.norm.logpdf(GRID, 0.3)
        weights = np.exp(logs - logs.max())
        return weights / weights.sum(), logs.max() + np.log(weights.sum() * (GRID[1] - GRID[0]))


def readings(model, count, x=-1.5):
    noise = 0.3 * np.random.default_rng(1).normal(size=count)
    return np.where(np.arange(count) < model.told, x * x, x) + noise


def test_both_modes_are_kept():
    ys = readings(Mirrored(), 40)
    extras = {"paths": 400, "diagnostics": True, "keep_particles": True}
    smoother = smc.Smoother(Mirrored(), lag=40, seed=1, **extras)
    smoother.extend(ys[:20])
    early = smoother.flush()
    smoother.extend(ys[20:])
    found, (posterior, log_likelihood) = smoother.flush(), Mirrored().exact(ys)
    assert smoother.method == "gaussian" and found.reliable.all()

    (mean,), (std,) = moments(posterior[None], GRID)
    band = GRID[np.cumsum(posterior).searchsorted([0.05, 0.95])]
    for estimates in (found, smoother.predict(), found.apply(lambda x: x)):
        np.testing.assert_allclose(
            [estimates.mean[0, 0], estimates.std[0, 0]], [mean, std], atol=0.1
        )
        np.testing.assert_allclose([estimates.lower[0, 0], estimates.upper[0, 0]], band, atol=0.02)
    np.testing.assert_allclose(found.cov[:, 0], found.std**2)
    assert smoother.log_likelihood == pytest.approx(log_likelihood, abs=1.0)

    signs = np.sign(np.concatenate([early.paths, found.paths])[..., 0])
    assert (signs == signs[0]).all()
    assert np.mean(signs < 0) == pytest.approx(posterior[GRID < 0].sum(), abs=0.08)


@pytest.mark.parametrize("x", [-1.5, 1.5])
def test_one_smoother_goes_on_from_the_mode_that_later_readings_pick(x):
    model = Mirrored(told=40)
    ys = readings(model, 300, x)
    found, (mean, std) = smc.smooth(model, ys, seed=1), moments(model.exact(ys)[0][None], GRID)
    np.testing.assert_allclose(found.mean, mean[0], atol=0.1 * std[0])
    np.testing.assert_allclose(found.std, std[0], rtol=0.02)
    assert found.reliable.all() and not found.collapses


def test_modes_that_outlast_the_mixture_are_flagged():
    found = smc.Smoother(Mirrored(), lag=5, seed=1).extend(readings(Mirrored(), 300))
    assert found.reliable[10:245].all() and not found.reliable[255:].any()


def test_a_restore_replaces_the_mixture_of_another_stream():
    one, other = (smc.Smoother(Mirrored(), lag=5, seed=1) for _ in range(2))
    one.extend(readings(Mirrored(), 20))
    other.extend(readings(Mirrored(), 20, x=0.9))
    other.restore(one.snapshot())
    np.testing.assert_array_equal(other.pending.upper, one.pending.upper)


def test_fits_that_swing_on_a_staircase_are_flagged():
    found = smc.smooth(Mirrored(stair=1.0), np.ones(30), method="gaussian")
    assert (found.alarms[10:] & NOT_GAUSSIAN).all()
    assert found.lower[-1, 0] < 1 < found.upper[-1, 0]
