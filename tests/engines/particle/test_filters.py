import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.core.engine import RESAMPLING
from streamsmc.models import Growth, Level
from tests.oracles import assert_unbiased, chain_posterior, marginal_stds, moments
from tests.streams import run
from tests.toys import TIMES, Swing, swing_readings


@smc.model
class GuidedSwing(Swing):
    def proposal(self, x, y, step):
        a, b = self.transition(x, step).mean
        return smc.Normal((a + y[0]) / 2, 1.2), smc.Normal(b, 1.3 * step.dt**0.5)

    def initial_proposal(self, y, step):
        return smc.Normal(y[0], 1.0), smc.Normal(0.0, 1.0)

    def predictive(self, x, step):
        a, b = self.transition(x, step).mean
        return smc.Normal(a, (1 + step.dt) ** 0.5), smc.Normal(a - b + 2, 2.0)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        *[(Swing(), {"resampling": scheme}) for scheme in RESAMPLING],
        (Swing(), {"resample_below": 0.1}),
        (Swing(), {"resample_below": 1}),
        (Swing(), {"filter": "auxiliary"}),
        (Swing(), {"moves": 2}),
        (GuidedSwing(), {"filter": "guided"}),
        (GuidedSwing(), {"filter": "auxiliary"}),
        (GuidedSwing(), {"filter": "auxiliary", "moves": 1, "resample_below": 0.9}),
    ],
    ids=str,
)
def test_estimates_and_likelihood_match_kalman(model, options):
    ys = swing_readings()
    exact = [Swing().exact(ys[: t + 1]) for t in range(len(ys))]
    whole_means, whole_cov, log_likelihood = exact[-1]
    filtered, smoothed, ratios = [], [], []
    for seed in range(60):
        smoother = smc.Smoother(
            model, lag=len(ys), method="backward", particles=3000, seed=seed, **options
        )
        found, whole = smoother.advance(ys, TIMES)[0], smoother.flush()
        filtered.append([found.mean, found.std])
        smoothed.append([whole.mean, whole.std])
        ratios.append(np.exp(smoother.log_likelihood - log_likelihood))
    means, stds = [m[-1] for m, _, _ in exact], [marginal_stds(cov)[-1] for _, cov, _ in exact]
    assert_unbiased(filtered, [means, stds], slack=0.003, ceiling=0.02)
    assert_unbiased(smoothed, [whole_means, marginal_stds(whole_cov)], slack=0.005, ceiling=0.03)
    assert_unbiased(ratios, 1, ceiling=0.04)
    assert np.std(ratios) < 0.25


def test_a_proposal_and_moves_each_help_with_a_sharp_sensor():
    model = Level(noise=0.05, initial_std=1)
    _, ys = smc.simulate(model, 200, seed=1)
    exact = smc.Smoother(model, lag=0, method="exact").extend(ys).mean

    def error(**options):  # with too few particles for tempering to step in
        found = smc.Smoother(
            model, lag=0, method="backward", particles=60, seed=1, **options
        ).extend(ys)
        return np.median(np.abs(found.mean - exact))

    guided, moved, plain = (
        error(filter="guided"),
        error(filter="bootstrap", moves=50),
        error(filter="bootstrap"),
    )
    assert guided < plain / 2 and moved < plain / 1.5
    # The median error of 60 independent draws is 0.67 posterior stds over the root of 60.
    assert max(guided, moved) < 2.5 * 0.67 * model.noise / 60**0.5


def test_the_auxiliary_filter_evens_out_the_weights():
    def sizes(kind):
        smoother = smc.Smoother(
            Level(drift=0.1, initial_std=3), lag=0, method="backward", seed=1, **kind
        )
        smoother.extend([np.nan, 4.0])
        return smoother.effective_sample_size

    assert sizes({"filter": "auxiliary"}) > max(2 * sizes({"filter": "guided"}), 500)  # of 1,000


def test_student_t_level_matches_a_grid_through_a_spike_and_a_step():
    model, grid = Level(drift=0.5, noise=0.4, df=3, initial_std=4), np.linspace(-15, 15, 1200)
    ys = np.array([0.2, 0.1, 9.0, 0.4, np.nan, 2.5, 2.4, 2.9, 2.6, 2.7])
    moves = [stats.norm.pdf(grid, grid[:, None], 0.5 * dt**0.5) for dt in np.diff(TIMES)]
    likelihoods = [np.nan_to_num(stats.t.pdf(y, 3, grid, 0.4), nan=1) for y in ys]
    _, exact, _ = chain_posterior(stats.norm.pdf(grid, 0, 4), moves, likelihoods)
    runs = [
        smc.smooth(model, ys, TIMES, method="backward", particles=3000, seed=seed)
        for seed in range(40)
    ]
    assert_unbiased(
        [[r.mean[:, 0], r.std[:, 0]] for r in runs], moments(exact, grid), slack=0.003, ceiling=0.01
    )


@pytest.mark.parametrize("gap", [1, 3])
def test_a_wide_prior_copes_with_missing_first_readings(gap):
    model, ys = Level(drift=0.2), [None] * gap + [500.0, 501.0, 499.5]
    exact = smc.Smoother(model, lag=9, method="exact")
    expected = run(exact, ys, np.arange(len(ys)))
    smoothers = [smc.Smoother(model, lag=9, method="backward", seed=seed) for seed in range(30)]
    runs = [run(smoother, ys, np.arange(len(ys))) for smoother in smoothers]
    assert_unbiased(
        [[r.mean, r.std] for r in runs], [expected.mean, expected.std], slack=0.01, ceiling=0.01
    )
    assert_unbiased(
        [s.log_likelihood for s in smoothers], exact.log_likelihood, slack=0.01, ceiling=0.008
    )


@pytest.mark.parametrize("df", [4, np.inf])
def test_a_first_gap_longer_than_the_lag(df):
    smoother = smc.Smoother(Level(df=df), lag=0, method="backward", seed=1)
    assert smoother.extend([None] * 9 + [500.0]).mean[-1, 0] == pytest.approx(500, abs=2)
    assert smoother.collapses == 0


def test_prediction_matches_kalman():
    def ahead(**options):
        smoother = smc.Smoother(Swing(), lag=1, **options)
        before = smoother.predict(2)
        smoother.extend(swing_readings(), TIMES)
        found = smc.Estimates.concatenate([before, smoother.predict(4)])
        np.testing.assert_allclose(found.time, [0, 1, *TIMES[-1] + 0.7 * np.arange(1, 5)])
        np.testing.assert_array_equal(found.index, [0, 1, 10, 11, 12, 13])
        return found.mean, found.std, found.lower, found.upper

    runs = [ahead(method="backward", particles=4000, seed=seed) for seed in range(40)]
    assert_unbiased(runs, ahead(method="exact"), slack=0.003, ceiling=0.06)


@smc.model
class Boxed:
    def initial(self):
        return smc.Uniform(-100.0, 100.0)

    def transition(self, x, step):
        return smc.Normal(x, 0.1)

    def observation(self, x, step):
        return smc.Uniform(x - 1, x + 1)


@pytest.mark.parametrize(
    "method", ["genealogy", "backward", "backward-exact", "backward-rejection"]
)
@pytest.mark.parametrize(
    ("model", "wild"), [(Boxed(), 50.0), (Boxed(), 1e300), (Level(drift=0.1), 1e200)], ids=str
)
def test_one_inexplicable_reading_is_counted_and_left_out(model, wild, method):
    ys = np.zeros(20)
    ys[10] = wild
    smoother = smc.Smoother(model, lag=5, method=method, seed=1)
    assert np.abs(smoother.extend(ys).mean).max() < 0.5
    assert smoother.collapses == 1
    assert np.isfinite(smoother.log_likelihood)


@pytest.mark.parametrize("model", [Boxed(), Level(drift=0.01, noise=0.1)], ids=str)
def test_a_lasting_change_restarts_the_filter(model):
    smoother = smc.Smoother(
        model, lag=5, method="backward", block=2, particles=3000, seed=1, paths=4
    )
    found = smoother.extend([0.0] * 10 + [60.0] * 15)
    assert smoother.collapses == 3
    np.testing.assert_allclose(found.mean[:, 0], np.where(found.index < 12, 0, 60), atol=0.6)
    np.testing.assert_allclose(found.paths[..., 0], found.mean.repeat(4, axis=1), atol=2)


def test_readings_that_nothing_could_explain_never_spoil_the_filter():
    smoother = smc.Smoother(Growth(), lag=3, method="backward", seed=1)
    found = smoother.extend([1e300, -1e300, 1e160, 1e300, np.inf, 1e300, 1.0, 2.0, 5.0, 1.0])
    assert np.isfinite([found.mean, found.std, found.lower]).all()
    assert smoother.collapses == 5


@smc.model
class Explosive:
    def initial(self):
        return smc.Normal(10.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(x * x, 1.0)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


def test_dynamics_that_overflow_in_a_gap_start_again():
    smoother = smc.Smoother(Explosive(), lag=0, method="backward", seed=1)
    assert np.isfinite(smoother.extend([None] * 30).mean).all()
    assert smoother.collapses > 0
