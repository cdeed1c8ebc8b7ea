"""`fit`, against maxima found by other means."""

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.learning.series import KalmanSeries, ParticleSeries
from streamsmc.learning.space import Space
from streamsmc.learning.statistics import Statistics
from streamsmc.learning.terms import expected_scores, terms_of
from streamsmc.models import HiddenMarkov, Level, Linear
from tests.learning.cases import Autoregression, LocalLevel, maximum, steps_of
from tests.oracles import assert_unbiased, chain_posterior, gaussian_posterior

METHODS = pytest.mark.parametrize("method", ["em", "gradient"])
WALK = smc.simulate(LocalLevel(1500, 15000), 120, seed=1)[1]


@METHODS
@pytest.mark.parametrize("particles", [None, 1000])
@pytest.mark.parametrize("start", [(1, 1), (1000, 1000), (1e-6, 1e9), (1e9, 0)])
def test_the_nile_from_poor_starts(data, method, particles, start):
    ys = np.loadtxt(data / "sensors" / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    found = smc.fit(LocalLevel(*start), ys, method=method, particles=particles, seed=1)
    best = maximum(lambda q, r: LocalLevel(q, r).exact(ys), [1469, 15099])
    assert best - found.model.exact(ys) < (0.25 if particles else 1e-4)
    assert found.converged and found.model.start == 1000


@METHODS
@pytest.mark.parametrize("particles", [None, 500])
def test_a_mean_and_a_coefficient_change_sign(method, particles):
    ys = smc.simulate(Autoregression(-30, 0.8, 0.6, 0.7), 200, seed=1)[1]
    start = Autoregression(20, -0.5, 100, 0.01)
    found = smc.fit(start, ys, method=method, particles=particles, seed=1)
    best = maximum(lambda *p: Autoregression(*p).exact(ys), [-30, 0.8, 0.6, 0.7])
    assert best - found.model.exact(ys) < (0.25 if particles else 1e-3)
    assert np.abs(found.trace["phi"]).max() < 1
    assert min(found.trace["sigma"].min(), found.trace["noise"].min()) > 0


@pytest.mark.parametrize("particles", [None, 1000])
def test_uneven_and_repeated_times_with_gaps(particles):
    times = np.cumsum(np.random.default_rng(0).choice([0, 0.2, 1, 9], 200))
    ys = smc.simulate(LocalLevel(500, 15000), times, seed=2)[1]
    ys[::7] = np.nan
    found = smc.fit(LocalLevel(), ys, times, particles=particles, seed=1)
    best = maximum(lambda q, r: LocalLevel(q, r).exact(ys, times), [500, 15000])
    assert best - found.model.exact(ys, times) < (0.25 if particles else 1e-4)


def test_scores_are_the_gradient_of_the_likelihood_across_blocks():
    model = Autoregression(1, 0.6, 0.8, 1.2)
    ys = smc.simulate(Autoregression(1.2, 0.7, 0.6, 1), 2400, seed=1)[1]
    space = Space(model)
    point, moves = space.start, 1e-5 * np.eye(4)
    rises = [space.model(point + m).exact(ys) - space.model(point - m).exact(ys) for m in moves]

    def score(series):
        variants = space.variants(point, space.nudges(point))
        return expected_scores(terms_of(series.compiled), *variants, series.infer(point)[1])[0]

    exact = np.array(rises) / 2e-5
    np.testing.assert_allclose(score(KalmanSeries(space, steps_of(ys))), exact, 1e-5)
    replicates = [score(ParticleSeries(space, steps_of(ys), 1000, seed)) for seed in range(8)]
    assert_unbiased(replicates, exact, slack=2.4)  # a bias of the order of readings / particles


def test_fixed_free_and_bounded_parameters():
    held = smc.fit(LocalLevel(r=9000), WALK, fixed=["r"]).model
    assert held.r == 9000
    assert maximum(lambda q: LocalLevel(q, 9000).exact(WALK), [2000]) - held.exact(WALK) < 1e-4

    found = smc.fit(LocalLevel(), WALK, bounds={"q": (8000, None), "r": (10, 1e6)})
    assert found.trace["q"].min() >= 8000
    best = maximum(lambda r: LocalLevel(8000, r).exact(WALK), [15000])
    assert best - found.model.exact(WALK) < 0.01

    freed = smc.fit(LocalLevel(), WALK, free=["start"]).model
    assert (
        maximum(lambda *p: LocalLevel(*p).exact(WALK), [1e3, 1e4, 1e3]) < freed.exact(WALK) + 1e-3
    )


def test_readings_that_nothing_explains():
    ys = WALK.copy()
    ys[50] = 1e12
    found = smc.fit(LocalLevel(), ys, particles=200, seed=1)
    assert found.collapses == 1 and 8000 < found.model.r < 30000
    with pytest.raises(ValueError, match="no parameters were found"):
        smc.fit(
            LocalLevel(1, 1), 1e3 * WALK, bounds={"r": (0, 2)}, fixed=["q"], particles=50, seed=1
        )


def test_the_trace_the_seed_and_progress(capsys):
    found = smc.fit(LocalLevel(), WALK, particles=200, seed=3)
    assert not capsys.readouterr().err
    assert list(found.trace) == ["log_likelihood", "q", "r"]
    assert (found.trace["q"][0], found.trace["q"][-1]) == (1, found.model.q)
    assert found.trace["log_likelihood"][-1] == found.log_likelihood
    assert smc.fit(LocalLevel(), WALK, particles=200, seed=3, progress=True).model == found.model
    assert "iteration 5: log-likelihood -" in capsys.readouterr().err
    assert not smc.fit(LocalLevel(), WALK, iterations=2).converged


def linear_likelihood(model, ys):
    moves = [(model.transition_matrix, np.zeros(2), model.transition_cov)] * (len(ys) - 1)
    sensors = [(model.observation_matrix, np.zeros(2), model.observation_cov)] * len(ys)
    return gaussian_posterior(model.initial_mean, model.initial_cov, moves, sensors, ys)[2]


PLANE = Linear([[0.9, 0.2], [-0.1, 0.7]], [[1, 0.3], [0.3, 0.5]], 1, [[0.5, -0.1], [-0.1, 0.4]])


def test_exact_em_for_the_linear_model_climbs_to_a_peak():
    ys = smc.simulate(PLANE, 150, seed=2)[1]
    ys[5], ys[::9, 0] = np.nan, np.nan
    found = smc.fit(Linear(np.eye(2)), ys)
    assert found.log_likelihood == pytest.approx(linear_likelihood(found.model, ys))
    assert found.log_likelihood > linear_likelihood(PLANE, ys)
    assert np.diff(found.trace["log_likelihood"]).min() > -1e-8
    other = smc.fit(PLANE, ys, method="gradient")
    assert other.log_likelihood == pytest.approx(found.log_likelihood, abs=0.01)
    assert found.model.observation_matrix == PLANE.observation_matrix


def test_the_linear_closed_form_is_the_whole_m_step():
    space = Space(Linear(np.eye(2)))
    series = KalmanSeries(space, steps_of(smc.simulate(PLANE, 150, seed=2)[1]))
    pairs, statistics = series.infer(space.start)[1], Statistics(series.compiled, space)
    point = statistics.maximize(space.start, statistics.means(series.compiled.parameters, pairs))
    variants = space.variants(point, space.nudges(point))
    assert np.abs(expected_scores(terms_of(series.compiled), *variants, pairs)[0]).max() < 1e-4


def test_a_hidden_chain_is_fitted_exactly():
    ys = smc.simulate(HiddenMarkov((100, 300), (50, 20), 0.9), 200, seed=1)[1]

    def exact(low, high, wide, narrow, stay, remain):
        moves = [np.array([[stay, 1 - stay], [1 - remain, remain]])] * len(ys)
        likelihoods = stats.norm.pdf(ys, [low, high], [wide, narrow])
        return chain_posterior(np.full(2, 0.5), moves, likelihoods)[2]

    found = smc.fit(HiddenMarkov(), ys)
    best = maximum(exact, [100, 300, 50, 20, 0.9, 0.9])
    assert found.log_likelihood == pytest.approx(best, abs=0.01)


@smc.model
class Driven:
    """It reads an input, and a value that it derives from a parameter."""

    variance: float = 1.0
    gain: float = 0.0

    input_names = ("push",)

    def __post_init__(self):
        object.__setattr__(self, "std", np.sqrt(abs(self.variance)) * np.sign(self.variance))

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(self.gain * step.inputs[0], self.std)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


def test_inputs_and_derived_values():
    pushes, noise = np.random.default_rng(0).normal(size=(2, 200))
    ys = 3 * noise - 4 * pushes
    found = smc.fit(Driven(), ys, inputs=pushes).model
    gain = pushes[1:] @ ys[1:] / (pushes[1:] @ pushes[1:])
    variance = np.mean((ys - gain * pushes)[1:] ** 2) - 1
    assert (found.gain, found.variance) == pytest.approx((gain, variance), rel=1e-3)
    with pytest.raises(ValueError, match="derives values"):
        smc.Smoother(Driven(), lag=0, learn="liu-west")


@smc.model
class Cycle:
    """Its second component has no noise, so there is no transition density."""

    first: float = 0.0
    second: float = 0.0
    shock: float = 1.0

    def initial(self):
        return smc.Normal(0.0, 1.0), smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(self.first * x[0] + self.second * x[1], self.shock), x[0]

    def observation(self, x, step):
        return smc.Normal(x[0], 0.3)

    def exact(self, ys):
        move = [[self.first, self.second], [1, 0]], np.zeros(2), np.diag([self.shock**2, 0])
        sensors = [([[1, 0]], [0], [[0.09]])] * len(ys)
        return gaussian_posterior(np.zeros(2), np.eye(2), [move] * (len(ys) - 1), sensors, ys)[2]


@pytest.mark.parametrize("particles", [None, 1000])
def test_a_transition_with_a_noiseless_part(particles):
    ys = smc.simulate(Cycle(1.2, -0.6, 0.5), 60, seed=1)[1]
    found = smc.fit(Cycle(), ys, particles=particles, seed=1).model
    best = maximum(lambda *p: Cycle(*p).exact(ys), [1.2, -0.6, 0.5])
    assert best - found.exact(ys) < (0.25 if particles else 1e-3)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "newton"}, "method is 'newton'"),
        ({"iterations": 0}, "iterations is 0"),
        ({"particles": 0}, "particles is 0"),
        ({"fixed": ["nois"]}, "fixed names 'nois', but Level has drift, noise"),
        ({"fixed": {"noise": 3}}, "list of parameter names"),
        ({"fixed": ["drift", "noise"]}, "no parameter left"),
        ({"free": ["df"]}, "must start as a finite float"),
        ({"bounds": {"noise": (2, 1)}}, "in order"),
        ({"bounds": {"noise": (-2, -1)}}, "not valid"),
        ({"ys": [1.0, None]}, "2 or more readings"),
        ({"ys": [4.0] * 9}, "all the same"),
        ({"model": smc.models.load("sensor")}, "tune themselves"),
    ],
)
def test_mistakes_are_named(options, text):
    with pytest.raises(ValueError, match=text):
        smc.fit(**{"model": Level(), "ys": WALK} | options)


@smc.model
class Pushed:
    """A walk with next to no noise, pushed by a constant and by an input."""

    drift: float = 0.5
    gain: float = 1.0
    jitter: float = 1e-6

    input_names = ("force",)
    fixed_parameters = ("jitter",)

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(x + self.drift + self.gain * step.inputs[0], self.jitter)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


def test_a_parameter_with_no_effect_is_not_called_converged():
    ys = smc.simulate(Pushed(), 50, inputs=np.zeros(50), seed=1)[1]
    found = smc.fit(Pushed(), ys, inputs=np.zeros(50))
    assert found.unmoved == ("gain",) and not found.converged


@pytest.mark.parametrize("jitter", [1e-6, 1e-9])
def test_parameters_that_the_states_pin_down_still_reach_the_top(jitter):
    force = 1 + 0.2 * np.sin(np.arange(300) / 40)
    ys = smc.simulate(Pushed(0.3, 2.0), 300, inputs=force, seed=1)[1]
    found = smc.fit(Pushed(jitter=jitter), ys, inputs=force)
    # With no noise in the walk, this is a regression whose intercept has a prior.
    terms = np.c_[np.ones(300), np.arange(300), force.cumsum() - force[0]]
    best = np.linalg.solve(terms.T @ terms + np.diag([1, 0, 0]), terms.T @ ys[:, 0])[1:]
    assert found.converged and not found.unmoved
    np.testing.assert_allclose([found.model.drift, found.model.gain], best, atol=2e-3)
