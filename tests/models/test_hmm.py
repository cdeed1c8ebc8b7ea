import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.models import HiddenMarkov
from tests.oracles import chain_posterior


def test_it_matches_forward_backward():
    model = HiddenMarkov((0, 2), (0.5, 1), [[0.9, 0.1], [0.3, 0.7]], (3, 1))
    ys = smc.simulate(model, 30, seed=1)[1]
    moves, likelihoods = (
        [np.array(model.transition_matrix)] * 29,
        stats.norm.pdf(ys, (0, 2), (0.5, 1)),
    )
    smoothed = chain_posterior(np.array([0.75, 0.25]), moves, likelihoods)[1]
    np.testing.assert_allclose(smc.smooth(model, ys, method="exact").mean[:, 0], smoothed[:, 1])


def test_single_numbers_stand_for_tables():
    model = HiddenMarkov((1, 2, 3), 2, 0.5)
    assert model.stds == (2, 2, 2) and model.transition_matrix[1] == (0.25, 0.5, 0.25)


@pytest.mark.parametrize(
    "params",
    [
        {"means": 1},
        {"stds": (1, 2, 3)},
        {"stds": "wide"},
        {"stds": 0},
        {"transition_matrix": 1.5},
        {"transition_matrix": [[0.5, 0.4], [0.5, 0.5]]},
        {"initial_weights": 0},
    ],
)
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        HiddenMarkov(**params)
