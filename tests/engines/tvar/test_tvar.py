"""The engine against dense Gaussian algebra, and against importance sampling from the prior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import streamsmc as smc
from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.engines.tvar.simulation import levinson
from streamsmc.models import TVAR

FIXED = {"coefficient_std": 0, "drift": 0, "excitation_spread": 0, "excitation_drift": 0}
LIVELY = TVAR(
    order=2, drift=0.2, excitation=1, excitation_spread=0.5, excitation_drift=0.1, noise=0.5
)


def given_parameters(model, coefficients, excitation, noise, ys):
    """The signal's mean, covariance and log-likelihood, for parameters [draw, step, ...]."""
    draws, count, order = coefficients.shape
    rows = np.zeros((draws, order + count, order + count))  # each sample in unit normals
    rows[:, range(order), range(order)] = model.excitation
    for t in range(count):
        rows[:, order + t] = np.einsum(
            "dj,djk->dk", coefficients[:, t, ::-1], rows[:, t : t + order]
        )
        rows[:, order + t, order + t] = excitation[:, t]
    prior, seen = rows[:, order:] @ rows[:, order:].mT, np.isfinite(ys)
    total = (prior + noise[:, :, None] ** 2 * np.eye(count))[:, seen][:, :, seen]
    inverse = np.linalg.inv(total)
    gain = prior[:, :, seen] @ inverse
    fit = -(np.linalg.slogdet(2 * np.pi * total)[1] + inverse @ ys[seen] @ ys[seen]) / 2
    return gain @ ys[seen], prior - gain @ prior[:, seen], fit


def prior_parameters(model, count, draws):
    """Order 2 only. Written apart from the engine, from what the model's docstring says."""
    rng, grid = np.random.default_rng(0), control_weights(model.every, model.interpolation)
    controls, chance = [np.zeros((draws, 4))], 1 - (1 - model.jump_rate) ** model.every
    for k in range(count // model.every + grid.shape[1] + 1):
        step = np.array([model.drift, model.drift, model.excitation_drift, model.noise_drift])
        step = step * np.sqrt(model.every) * np.ones((draws, 1))
        step[:, 2] *= np.where(rng.random(draws) < chance, model.jump_size, 1)
        if k == 0:
            step[:] = [*[model.coefficient_std] * 2, model.excitation_spread, model.noise_spread]
        new, again = np.empty((draws, 4)), np.ones(draws, bool)
        while again.any():
            new[again] = controls[-1][again] + step[again] * rng.normal(size=(again.sum(), 4))
            first, second = new[:, 0], new[:, 1]
            limit = {"parcor": 1, "stable": 1 - second, "walk": np.inf}[model.form]
            again = (abs(first) >= limit) | ((abs(second) >= 1) & (model.form != "walk"))
        controls.append(new)
    values = interpolate(np.array(controls[2:]), grid, 0, count).transpose(1, 0, 2)
    values[..., 2:] = np.exp(values[..., 2:]) * [model.excitation, model.noise]
    return values


@pytest.mark.parametrize("parcor", [(0.9,), (0.95, -0.9), (0.8, -0.7, 0.5, 0.3, -0.6)])
@pytest.mark.parametrize(("every", "interpolation"), [(1, "hold"), (3, "linear"), (7, "spline")])
def test_known_parameters_give_the_gaussian_answer(parcor, every, interpolation):
    model = TVAR(len(parcor), "parcor", parcor, **FIXED, every=every, interpolation=interpolation)
    gains = np.random.default_rng(0).uniform(0.3, 3, 40)
    ys = smc.simulate(model, 40, inputs=gains, seed=1)[1][:, 0]
    ys[[0, 11, 12, 13, 39]] = np.nan
    coefficients, noise = np.tile(levinson(parcor), (1, 40, 1)), np.full((1, 40), model.noise)

    def exact(count):
        seen = np.where(np.arange(40) < count, ys, np.nan)
        found = given_parameters(model, coefficients, model.excitation * gains[None], noise, seen)
        return [part[0] for part in found]

    smoother = smc.Smoother(model, lag=6, block=5, particles=16, seed=1)
    found = smc.Estimates.concatenate([smoother.extend(ys, inputs=gains), smoother.flush()])
    for t in range(40):
        mean, covariance, _ = exact(t // 5 * 5 + 11)
        assert found.mean[t, 0] == pytest.approx(mean[t], abs=2e-6)
        assert found.std[t, 0] ** 2 == pytest.approx(covariance[t, t], rel=1e-3)
    mean, covariance, fit = exact(40)
    assert smoother.log_likelihood == pytest.approx(fit, abs=1e-3)

    paths = smc.smooth(model, ys, inputs=gains, particles=16, paths=400, seed=1).paths[:, :, 0]
    white = np.linalg.solve(np.linalg.cholesky(covariance), paths - mean[:, None])
    assert white.var() == pytest.approx(1, abs=5 * np.sqrt(2 / white.size))


@pytest.mark.parametrize(
    ("form", "every", "interpolation", "method"),
    [
        ("parcor", 1, "hold", "backward"),
        ("parcor", 3, "spline", "backward"),
        ("stable", 2, "hold", "backward"),
        ("walk", 3, "linear", "backward"),
        ("parcor", 2, "linear", "genealogy"),
    ],
)
def test_the_posterior_is_that_of_importance_sampling(form, every, interpolation, method):
    changes = {"persistence": 1, "excitation_persistence": 1, "jump_rate": 0.1, "noise_drift": 0.1}
    changes |= {"drift": 0.1} if form == "walk" else {"drift": 0.35, "coefficient_std": 0.6}
    model = replace(LIVELY, form=form, every=every, interpolation=interpolation, **changes)
    ys = np.array([0.5, 1.5, 2.4, np.nan, 2.0, -1.0, -2.5, 0.3])
    values = prior_parameters(model, len(ys), 40_000)
    coefficients = levinson(values[..., :2]) if form == "parcor" else values[..., :2]
    means, covariances, fits = given_parameters(model, coefficients, *values.T[2:].mT, ys)
    weights, states = special.softmax(fits), np.dstack([means, values])
    mean = np.tensordot(weights, states, 1)
    variance = np.tensordot(weights, (states - mean) ** 2, 1)
    variance[:, 0] += weights @ np.diagonal(covariances, axis1=1, axis2=2)

    smoother = smc.Smoother(model, lag=len(ys), method=method, particles=60_000, seed=1)
    smoother.extend(ys)
    found, error = smoother.flush(), np.sqrt(weights @ weights + 1 / 5000)
    assert np.abs((found.mean - mean) / np.sqrt(variance)).max() < 5 * error
    np.testing.assert_allclose(found.std[:, :3] ** 2, variance[:, :3], rtol=10 * error)
    fit = special.logsumexp(fits) - np.log(len(fits))
    assert smoother.log_likelihood == pytest.approx(fit, abs=5 * error)


@pytest.mark.parametrize("form", ["parcor", "stable"])
def test_without_readings_the_backward_pass_keeps_the_truncated_prior(form):
    """Leaving out the walk's normaliser would pull the paths away from the edges."""
    model = TVAR(1, form, coefficient_std=0.5, drift=0.6, persistence=1, every=1, **{
        "excitation_spread": 0, "excitation_drift": 0})  # fmt: skip
    filtered = smc.Smoother(model, lag=0, particles=200_000, seed=1).extend([np.nan] * 6)
    smoothed = smc.smooth(model, [np.nan] * 6, particles=200_000, seed=2)
    np.testing.assert_allclose(smoothed.std[:, 1], filtered.std[:, 1], atol=0.006)


def test_backward_simulation_keeps_paths_apart_where_the_genealogy_has_merged():
    model = replace(LIVELY, every=2)
    ys = smc.simulate(model, 400, seed=1)[1]
    starts = [
        len(set(smc.smooth(model, ys, method=method, paths=32, seed=1).paths[0, :, 1]))
        for method in ("genealogy", "backward")
    ]
    assert starts[0] < 6 < 15 < starts[1]


@pytest.mark.parametrize(("every", "interpolation"), [(1, "hold"), (4, "linear")])
def test_signals_join_across_blocks_as_the_gaussian_answer_says(every, interpolation):
    parcor = (0.95, -0.9, 0.3)
    model = TVAR(3, "parcor", parcor, **FIXED, noise=0.1, every=every, interpolation=interpolation)
    ys = np.append(smc.simulate(model, 12, seed=1)[1], [np.nan] * 12)
    ones = np.ones((1, len(ys)))
    parameters = np.tile(levinson(parcor), (1, len(ys), 1)), model.excitation * ones, 0.1 * ones
    mean, covariance, _ = (part[0] for part in given_parameters(model, *parameters, ys))
    smoother = smc.Smoother(model, lag=12, block=2, particles=16, paths=100, seed=1)
    paths = smc.Estimates.concatenate([smoother.extend(ys), smoother.flush()]).paths[..., 0]
    white = np.linalg.solve(np.linalg.cholesky(covariance), paths - mean[:, None])
    assert np.mean(white**2) == pytest.approx(1, abs=5 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("interpolation", ["hold", "spline"])
def test_coefficients_join_across_blocks(interpolation):
    """With no readings, each path is the walk itself."""
    model = TVAR(1, "walk", drift=0.01, persistence=1, every=4, interpolation=interpolation)
    smoother = smc.Smoother(model, lag=5, block=3, particles=16, paths=200, seed=1)
    moves = np.diff(smoother.extend([np.nan] * 20).paths[..., 1], axis=0)
    basis = np.diff(interpolate(np.tri(8), control_weights(4, interpolation), 0, 15), axis=0)
    np.testing.assert_allclose(moves.std(axis=1), 0.02 * np.hypot.reduce(basis, 1), 0.25, 1e-6)


def test_the_map_path_is_more_probable_than_sampled_ones():
    model = TVAR(1, "walk", drift=0.1, persistence=1, excitation=1, excitation_spread=0, **{
        "excitation_drift": 0, "noise": 0.3, "every": 1})  # fmt: skip
    ys = smc.simulate(model, 30, seed=3)[1][:, 0]
    best = smc.smooth(model, ys, method="map", paths=200, seed=1)
    walks = np.vstack([best.mean[:, 1], best.paths[:, :, 1].T])
    ones = np.ones(walks.shape)
    means, _, fits = given_parameters(model, walks[..., None], ones, 0.3 * ones, ys)
    scores = fits + stats.norm.logpdf(np.diff(walks), scale=0.1).sum(axis=1)
    assert scores[0] > np.quantile(scores[1:], 0.95) + 2
    np.testing.assert_allclose(best.mean[:, 0], means[0], atol=1e-4)


def test_float32_does_not_drift_over_a_long_sharp_resonance():
    model = TVAR(4, "parcor", (0.99, -0.999, 0.9, -0.9), **FIXED)
    states, ys = smc.simulate(model, 300_000, seed=1)
    found = smc.Smoother(model, lag=200, block=5000, particles=16, interval=None).extend(ys)
    errors = (found.mean[:, 0] - states[: len(found), 0]) / found.std[:, 0]
    assert found.std[-1000, 0] == pytest.approx(found.std[1000, 0], rel=1e-4)
    assert errors[-100_000:].std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("form", ["walk", "stable", "parcor"])
def test_wild_readings_and_long_gaps_pass(form):
    model = replace(LIVELY, form=form, drift=0.02, persistence=0.99)
    states, ys = smc.simulate(model, 3000, seed=1)
    ys[100], ys[200], ys[300:2000] = 1e300, 1e9, np.nan
    smoother = smc.Smoother(replace(model, jump_rate=0.02), lag=20, block=50, paths=1, seed=1)
    found = smoother.extend(ys)
    assert np.isfinite(found.mean).all() and smoother.collapses >= 1
    assert np.std(found.paths[2500:, 0, 0] - states[2500 : len(found), 0]) < 1.6 * model.noise
    assert np.std(found.mean[2500:, 0] - states[2500 : len(found), 0]) < 1.1 * model.noise


def test_the_spectrum_peaks_at_the_resonance_and_sums_to_the_variance():
    model = TVAR(2, "stable", (2 * 0.95 * np.cos(2 * np.pi * 0.2), -(0.95**2)), **FIXED)
    states, frequencies = smc.simulate(model, 100_000, seed=1)[0], np.arange(1000) / 2000
    density = model.spectrum(states[:3], frequencies)
    assert frequencies[density[0].argmax()] == pytest.approx(0.2, abs=0.002)
    assert density.mean() == pytest.approx(states[:, 0].var(), rel=0.08)


@pytest.mark.parametrize(
    "wrong",
    [
        {"order": 0},
        {"form": "lattice"},
        {"every": 0},
        {"interpolation": "cubic"},
        {"noise": 0},
        {"coefficients": [0.5]},
        {"coefficients": [1.5, 0], "order": 2},
        {"coefficients": [0.9, 0.9], "order": 2, "form": "stable"},
    ],
)
def test_bad_parameters_are_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is "):
        smc.models.load("tvar", wrong)


@pytest.mark.parametrize(
    "wrong", [{"method": "marginal"}, {"filter": "guided"}, {"moves": 2}, {"summation": "fgt"}]
)
def test_options_that_cannot_be_honoured_are_refused(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is "):
        smc.Smoother(TVAR(), lag=5, **wrong)


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"every": 1, "form": "stable"}, {}),
        ({"every": 4, "interpolation": "spline", "noise_drift": 0.01}, {"paths": 2}),
        ({"every": 2, "interpolation": "linear"}, {"method": "map", "particles": 20}),
    ],
    ids=["held", "spline", "map"],
)
def test_check_estimator(changes, options):
    smc.check_estimator(replace(LIVELY, **changes), **options)


@pytest.mark.parametrize("lag", [0, 20])
def test_a_click_that_leaves_one_particle_is_flagged(lag):
    model = TVAR(order=2, coefficients=(0.9, -0.8), coefficient_std=0.05)
    ys = smc.simulate(model, 200, seed=1)[1]
    assert smc.Smoother(model, lag=lag, seed=1).extend(ys).reliable.all()
    ys[100] += 100 * ys.std()
    with pytest.warns(smc.AccuracyWarning, match="too few particles"):
        reliable = smc.Smoother(model, lag=lag, seed=1).extend(ys).reliable
    assert not reliable[100]
    assert reliable[:96].all()
