"""States, readings and parameters that are NumPy arrays."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.learning.space import Space
from streamsmc.modeling import compiled
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.definition import Step
from streamsmc.modeling.outline import outline
from tests.oracles import gaussian_posterior, marginal_stds

pytestmark = pytest.mark.slow
STEP = np.ones(8)


@smc.model
class Chain:
    """Linear, so that it has an exact answer."""

    matrix: np.ndarray = 0.8 * np.eye(3) + 0.1 * np.eye(3, k=1)
    cov: np.ndarray = 0.2 * np.eye(3) + 0.1
    seen: np.ndarray = np.array([0, 2])

    def initial(self):
        return smc.Normal(np.zeros(len(self.cov)), 1.0)

    def transition(self, x, step):
        return smc.MultivariateNormal(self.matrix.T @ x, self.cov)

    def observation(self, x, step):
        return smc.Normal(x[self.seen], 0.7)


@pytest.mark.parametrize(("method", "tolerance"), [("auto", 1e-9), ("backward", 0.15)])
def test_a_linear_model_in_arrays_has_its_exact_answer(method, tolerance):
    model = Chain()
    _, ys = smc.simulate(model, 12, seed=2)
    ys[3], ys[5, 0] = np.nan, np.nan
    move = model.matrix.T, np.zeros(3), np.array(model.cov)
    read = np.eye(3)[[0, 2]], np.zeros(2), 0.49 * np.eye(2)
    mean, cov, evidence = gaussian_posterior(np.zeros(3), np.eye(3), [move] * 11, [read] * 12, ys)
    found = smc.smooth(model, ys, method=method, particles=20_000, seed=1)
    np.testing.assert_allclose(found.mean, mean, atol=tolerance / 2)
    np.testing.assert_allclose(found.std, marginal_stds(cov), rtol=tolerance / 2)
    assert found.log_likelihood == pytest.approx(evidence, abs=tolerance)


def test_a_table_of_indices_is_not_learned():
    space = Space(Chain())
    assert space.names == ["matrix", "cov"]
    assert len(space) == 9 + 6  # the trials ran, and found that cov is symmetric


@smc.model
class Field:
    size: int = 30

    def initial(self):
        return smc.Normal(np.zeros(self.size), 1e12)

    def transition(self, x, step, rng):
        x[0] *= 0.5  # in place, which must not reach the stored particle
        return x + rng.normal(0.0, 1e12, size=len(x))

    def observation(self, x, step):
        return smc.Normal(x, 1e12)


def test_a_large_simulator_is_smoothed_as_a_gaussian():
    """In these units a usual reading's log density is far below that of a short one's collapse."""
    _, ys = smc.simulate(Field(), 8, seed=1)
    zero, unit = np.zeros(30), 1e24 * np.eye(30)
    laws = [(np.diag([0.5] + [1.0] * 29), zero, unit)] * 7, [(np.eye(30), zero, unit)] * 8
    mean, cov, _ = gaussian_posterior(zero, unit, *laws, ys)
    smoother = smc.Smoother(Field(), lag=8)
    smoother.extend(ys)
    found, std = smoother.flush(), marginal_stds(cov)
    assert (smoother.method, smoother.collapses) == ("gaussian", 0)
    assert np.sqrt(np.mean(((found.mean - mean) / std) ** 2)) < 0.25
    np.testing.assert_allclose(found.std, std, rtol=0.08)


@smc.model
class Lookup:
    table: np.ndarray = np.arange(40_000.0).reshape(200, 200)

    def initial(self):
        return smc.Uniform(0.0, 200.0)

    def transition(self, x, step):
        return smc.Normal(self.table[int(x), 1], 1.0)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


def test_a_large_table_is_data():
    places = np.array([[0.5, 199.5]])
    assert CompiledModel(Lookup()).fields("transition", STEP, places)[0].tolist() == [1, 39_801]
    loaded, other = len(compiled._LOADED), Lookup(-Lookup().table)
    assert CompiledModel(other).fields("transition", STEP, places)[0].tolist() == [-1, -39_801]
    assert len(compiled._LOADED) == loaded
    assert len({Lookup(), Lookup(), other}) == 2


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_index_beyond_a_table_is_an_error():
    with pytest.raises(smc.ModelError, match="index out of range"):
        CompiledModel(Lookup()).fields("transition", STEP, np.array([[200.5]]))


def test_a_snapshot_knows_a_large_table_by_its_checksum():
    smoother = partial(smc.Smoother, lag=1, particles=10, method="backward")
    data = smoother(Lookup()).snapshot()
    assert len(data) < 5000
    smoother(Lookup()).restore(data)
    with pytest.raises(ValueError, match=r"parameter table = 'a table of the shape \(200, 200\)"):
        smoother(Lookup(Lookup().table + 1)).restore(data)


@smc.model
class Beacons:
    """Tuples would pass in Python, so it is the compiler that asks for arrays."""

    places: np.ndarray = np.array([1.0, 4.0])

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.Normal(np.abs(self.places - x).sum(), 1.0)

    def observation(self, x, step):
        return smc.Poisson(np.exp(self.places * x)[: 2 if x < 5 else 1])


def test_small_tables_take_array_expressions_and_any_law_takes_arrays():
    model, x = CompiledModel(Beacons()), np.array([[0.5]])
    assert model.fields("transition", STEP, x)[0] == 4.0
    found = model.log_density("observation", STEP, x, np.array([np.nan, 6.0]))
    assert found == pytest.approx(stats.poisson.logpmf(6, np.exp(2.0)))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_array_that_changes_its_length_is_an_error():
    with pytest.raises(smc.ModelError, match="length"):
        CompiledModel(Beacons()).log_density("observation", STEP, np.array([[6.0]]), np.ones(2))


@smc.model
class Everyday:
    anchors: np.ndarray = np.array([[0.0, 1.0], [4.0, 3.0], [2.0, 7.0]])

    def initial(self):
        return smc.Normal(np.zeros(2), 1.0)

    def transition(self, x, step):
        return smc.Normal(np.array([[1, step.dt], [0, 1]]) @ x[[1, 0]], 1.0)

    def observation(self, x, step):
        gaps = self.anchors - x
        return smc.Normal(np.concatenate([np.linalg.norm(gaps, axis=1), np.max(gaps, axis=0)]), 1.0)


@pytest.mark.parametrize("role", ["transition", "observation"])
def test_lists_and_axes_compile_to_what_numpy_gives(role):
    x, step = np.array([0.5, -2.0]), np.array([1, 1, 0.25, *[0] * 5])
    found = CompiledModel(Everyday()).fields(role, step, x[:, None])[::2, 0]
    np.testing.assert_allclose(found, getattr(Everyday(), role)(x, Step(1, 1, 0.25, ())).mean)


def test_an_axis_that_cannot_be_compiled_has_advice():
    def transition(self, x, step):
        return smc.Normal(self.anchors.mean(axis=0), 1.0)

    model = CompiledModel(smc.model(type("Faulty", (Everyday,), {"transition": transition}))())
    with pytest.raises(smc.ModelError, match=r"np\.mean\(matrix, axis=1\)"):
        model.address("fields", "transition")


def test_a_model_of_tuples_keeps_its_small_tables_as_tuples():
    model = smc.models.Linear(np.eye(3))
    assert outline(model).subject == model
    assert not outline(model).has_arrays


def test_a_long_tuple_compiles():
    members = {"initial": lambda self: self.laws, "transition": lambda self, x, step: self.laws}
    members |= {"laws": tuple(smc.Normal(k + 0.0, 0.0) for k in range(40))}
    model = smc.model(type("Long", (), members | {"observation": members["transition"]}))()
    assert CompiledModel(model).draw("initial", np.ones(43), np.ones((40, 1)), 0)[-1] == 39


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (lambda self: smc.Normal(np.zeros(401), 1.0), "gives 401 components; the most is 400"),
        (lambda self: np.zeros(10**6), "gives 1,000,000 components"),
        (lambda self: smc.Normal(np.zeros(3), np.ones(2)), r"shape \(2,\) and \(3,\)"),
        (lambda self: smc.Normal(np.zeros((3, 3)), 1.0), "one axis"),
        (lambda self: smc.Normal(np.zeros(3), np.array([1.0, -1, 1])), "std is -1.0"),
    ],
)
def test_mistakes(initial, message):
    with pytest.raises(smc.ModelError, match=message):
        smc.simulate(smc.model(type("Faulty", (Field,), {"initial": initial}))(), 2)
