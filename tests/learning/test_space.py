"""Finding which parameters to learn, and what values they may take."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsmc as smc
from streamsmc.learning.space import Space
from streamsmc.modeling.records import flatten
from streamsmc.models import HiddenMarkov, Level, Linear, Volatility
from tests.learning.cases import Autoregression, LocalLevel
from tests.toys import Weather


def pull(model, x):
    return model.centre + model.slope * x


@smc.model
class Assorted:
    centre: float = 3.0
    slope: float = 0.5
    squared: float = 2.0
    chance: float = 0.001
    rare: float = 5.0
    late: float = 1.0
    prior: float = 1.0
    count: int = 3

    def initial(self):
        return smc.Normal(0.0, self.prior), smc.Bernoulli(0.0)

    def transition(self, x, step):
        std = math.sqrt(self.squared**2 * step.dt)
        return smc.Normal(pull(self, x[0]), std), smc.Bernoulli(self.chance)

    def observation(self, x, step):
        usual = self.late if step.index > 50 else self.count
        return smc.Normal(x[0], self.rare if x[1] else usual)


def test_domains_come_from_the_models_own_code():
    space = Space(Assorted())
    assert space.names == ["centre", "slope", "squared", "chance", "rare", "late"]
    low, high = (space.model(np.full(6, end)) for end in (-15.0, 15.0))
    assert (low.centre, low.slope, high.slope) == (-15, -15, 15)
    assert all(0 < value < 1e-6 for value in (low.squared, low.chance, low.rare, low.late))
    assert 0.999 < high.chance < 1 and min(high.squared, high.rare, high.late) > 1e6


def test_priors_and_infinite_parameters_are_held():
    assert Space(Level()).names == ["drift", "noise"]
    assert Space(Level(df=5)).names == ["drift", "noise", "df"]
    assert Space(LocalLevel()).names == ["q", "r"]
    assert "observation_matrix" in Space(Linear(observation_matrix=[[1], [1]])).names


def test_structural_zeros_stay():
    space = Space(Weather())
    switches = np.array(space.model(space.start + 1).switches)
    np.testing.assert_array_equal(switches.diagonal(), 0)
    np.testing.assert_allclose(switches.sum(axis=1), 1)
    space = Space(Linear(transition_cov=np.diag([0, 2])))
    assert space.model(space.start + 1).transition_cov[0] == (0, 0)


@pytest.mark.parametrize(
    "model", [Autoregression(), Volatility(), HiddenMarkov((1, 2, 3)), Linear(np.eye(2))]
)
@settings(max_examples=20)
@given(st.lists(st.floats(-3, 3), min_size=12, max_size=12))
def test_every_point_is_a_valid_model_and_comes_back(model, numbers):
    space = Space(model)
    point = np.array(numbers[: len(space)])
    found = space.model(point)
    np.testing.assert_allclose(space.encode({}, found), point, atol=1e-6)
    np.testing.assert_allclose(space.unchecked(point[None])[0], flatten(found), atol=1e-12)
