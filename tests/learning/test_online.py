"""Learning as the stream goes by."""

import json
from pathlib import Path

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.core.engine import Options
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.learning.paris import Paris
from streamsmc.learning.space import Space
from streamsmc.learning.statistics import Statistics
from streamsmc.models import Level, Volatility
from tests.brokers import Client, wait_until
from tests.daemon.harness import OPTIONS, START, Daemon, payloads
from tests.learning.cases import Autoregression, LocalLevel, steps_of
from tests.oracles import assert_unbiased
from tests.streams import simulated

METHODS = pytest.mark.parametrize("method", ["gradient", "em", "liu-west"])
SAMPLES = Path(__file__).parent / "samples"


@METHODS
def test_check_estimator(method):
    """The readings are far enough from the model that the first review replaces its parameters."""
    ys, times = simulated(Volatility(), 45)
    smc.check_estimator(Volatility(), 300 * ys, times, learn=method)


def learner(model, learn, particles=200, seed=1):
    return smc.Smoother(model, lag=0, learn=learn, particles=particles, interval=None, seed=seed)


def test_paris_sums_to_the_gradient_of_the_likelihood():
    model = Autoregression(1, 0.6, 0.8, 1.2)
    ys = smc.simulate(Autoregression(2, 0.8, 1, 0.5), 40, seed=1)[1]
    ys[0] = ys[9] = np.nan  # the first step is left out of the sums
    space, steps = Space(model, fixed=["mean", "phi", "sigma"]), steps_of(ys)
    variants = space.variants(space.start, space.nudges(space.start))

    def score(seed):
        source = ParticleFilter(model, Options(lag=0, particles=1000), seed)
        paris = Paris(source, 1)
        for t in range(len(ys)):
            source.filter(steps[t : t + 1], np.empty((0, 4, 1)))
            if t:
                paris.advance(t, 1.0, *variants)
        return paris.totals

    above, below = (space.model(space.start + nudge).exact(ys) for nudge in (1e-5, -1e-5))
    assert_unbiased([score(seed) for seed in range(20)], (above - below) / 2e-5, slack=0.04)


@pytest.mark.parametrize(
    ("method", "count"), [("gradient", 5000), ("em", 12000), ("liu-west", 7000)]
)
def test_volatility_is_recovered_and_a_change_is_followed(method, count):
    smoother = learner(Volatility(0, 0.5, 1), method, 800 if method == "liu-west" else 200)
    for seed, truth in enumerate([Volatility(-1, 0.95, 0.4), Volatility(1, 0.75, 1.0)]):
        smoother.extend(smc.simulate(truth, count, seed=seed)[1])
        assert smoother.model.mean == pytest.approx(truth.mean, abs=0.6)
        assert smoother.model.persistence == pytest.approx(truth.persistence, abs=0.12)
        assert smoother.model.shock == pytest.approx(truth.shock, rel=0.3)


@METHODS
def test_a_start_at_which_the_filter_collapses(method):
    ys, found = smc.simulate(LocalLevel(1500, 15000), 1500, seed=1)[1], []
    for seed in range(3):  # one run's q is sometimes out by a factor of two
        (smoother := learner(LocalLevel(1, 1), method, seed=seed)).extend(ys)
        found.append(smoother.model.q)
    assert 750 < np.median(found) < 3000
    assert smoother.model.r == pytest.approx(15000, rel=0.25)
    assert smoother.collapses < 30


@METHODS
def test_a_sensor_sticks_and_comes_back_far_noisier(method):
    def walk(drift, noise):
        return smc.simulate(Level(drift, noise, np.inf, 20, 1e-3), 800, seed=1)[1]

    smoother = learner(Level(), method)
    smoother.extend(np.vstack([np.full((50, 1), 20.0), walk(0.02, 0.1)]))
    assert smoother.model.noise == pytest.approx(0.1, rel=0.25)
    smoother.extend(np.full(500, 20.0))
    assert smoother.model.noise > 0.03
    smoother.extend(walk(6, 30))
    assert smoother.model.noise == pytest.approx(30, rel=0.25)


def test_online_em_uses_a_closed_form_that_fits(monkeypatch):
    ys, start = smc.simulate(Volatility(), 300, seed=1)[1], Volatility(persistence=0.5)
    says = {"mean": 0.2, "persistence": 0.6, "shock": 0.9}
    monkeypatch.setattr(Statistics, "solve", lambda *_: says)
    whole, part = learner(start, "em"), learner(start, {"method": "em", "fixed": ["mean"]})
    whole.extend(ys)
    part.extend(ys)
    assert vars(whole.model) == pytest.approx(says, abs=0.01)
    assert part.model.shock < 0.7


def test_one_wild_reading_is_not_learned_from():
    ys = smc.simulate(LocalLevel(1500, 15000), 240, seed=1)[1]
    ys[150] = 1e9
    smoother = learner(LocalLevel(1500, 5000), True)
    smoother.extend(ys)
    assert 8000 < smoother.model.r < 30000


@METHODS
def test_fixed_and_bounded_parameters(method):
    settings = {"method": method, "fixed": ["q"], "bounds": {"r": [100, 9000]}}
    smoother = learner(LocalLevel(1500, 500), settings)
    assert smoother.model == LocalLevel(1500, 500)
    smoother.extend(smc.simulate(LocalLevel(1500, 15000), 400, seed=1)[1])
    assert smoother.model.q == 1500 and 7000 < smoother.model.r <= 9000


@METHODS
def test_the_first_releases_snapshots_still_open(method):
    smoother = learner(Level(), method, 8)
    smoother.restore((SAMPLES / f"{method}-1.snapshot").read_bytes())
    assert smoother.count == 45 and smoother.model.noise > 10
    assert np.isfinite(smoother.push(0.0).mean).all()


@pytest.mark.parametrize(
    "options",
    [
        {"learn": "quickly"},
        {"learn": 1.5},
        {"learn": {"rate": 1}},
        {"learn": {"memory": 3}},
        {"learn": {"fixed": ["nois"]}},
        {"learn": True, "method": "exact"},
        {"learn": True, "model": smc.models.load("sensor")},
    ],
)
def test_mistakes_name_the_option(options):
    with pytest.raises(ValueError, match=r"^learn"):
        smc.Smoother(**{"model": Level(), "lag": 0} | options)


def test_one_key_makes_a_pipeline_learn_and_survive_a_crash(broker, tmp_path):
    times = START + np.arange(301)
    values = smc.simulate(Level(5, 40, initial_std=1), times, seed=1)[1].ravel()
    expected = smc.Smoother(Level(), learn=True, **OPTIONS)
    expected.extend(values, times)
    keys, sent = {"learn": True, "params": None, "encoding": "json"}, payloads(times, values)

    def published(index):
        found = map(json.loads, client.on("out/a/parameters"))
        return next((message for message in found if message["index"] == index), None)

    with Client(broker.port, "out/+/parameters") as client:
        for first, stop in [(0, 151), (151, 301)]:
            with Daemon(tmp_path, broker.url, keys):
                client.publish("in/a", *sent[first:stop])
                message = wait_until(lambda last=stop - 1: published(last), what="parameters")
    assert message["parameters"]["noise"] == expected.model.noise == pytest.approx(40, rel=0.25)
