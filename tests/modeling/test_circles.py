"""Components of the state that are angles."""

import math

import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.modeling.outline import outline
from tests.oracles import chain_posterior

TURN = 2 * np.pi


@smc.model
class Heading:
    def initial(self):
        return smc.WrappedNormal(3.1, 0.3)

    def transition(self, x, step):
        return smc.WrappedNormal(x, 0.1)

    def observation(self, x, step):
        return smc.WrappedNormal(x, 0.3)


@smc.model
class Gyro(Heading):
    """It drifts too little for particles."""

    def transition(self, x, step):
        return smc.WrappedNormal(x + 0.05, 1e-5)


def short(angle):
    return (angle + np.pi) % TURN - np.pi


def wrapped_once(self, x, step):
    return smc.Normal(x - TURN if x > np.pi else x + TURN if x < -np.pi else x, 0.1)


def unwrapped(self, x, step):
    return smc.Normal(x, 0.1)


def anywhere(self):
    return smc.Uniform(0.0, TURN)


@pytest.mark.parametrize(
    ("members", "circle"),
    [
        ({}, (TURN, -np.pi)),
        ({"transition": lambda self, x, step: smc.Normal((x + 5) % 360, 1.0)}, (360, 0)),
        ({"transition": lambda self, x, step, rng: short(x + rng.normal())}, (TURN, -np.pi)),
        ({"transition": lambda self, x, step: smc.VonMises(0.0, 5.0)}, (TURN, -np.pi)),
        ({"transition": wrapped_once}, (TURN, -np.pi)),
        ({"transition": unwrapped, "initial": anywhere}, (TURN, 0)),
        ({"transition": unwrapped, "state_periods": {"x": 24}}, (24, 0)),
        ({"state_periods": {"x": 0}}, (0, 0)),
        ({"transition": unwrapped}, (0, 0)),
        ({"transition": unwrapped, "initial": anywhere, "observation": unwrapped}, (0, 0)),
        ({"transition": lambda self, x, step: smc.Normal(3 * math.sin(x), 0.1)}, (0, 0)),
        ({"transition": lambda self, x, step: smc.Normal(0.0, 0.1)}, (0, 0)),
    ],
)
def test_which_components_are_angles(members, circle):
    model = smc.model(type("Variant", (Heading,), members))()
    np.testing.assert_allclose(outline(model).circles[:, 0], circle)


def test_a_period_must_name_a_component():
    model = smc.model(type("Faulty", (Heading,), {"state_periods": {"heading": 360}}))()
    with pytest.raises(smc.ModelError, match=r"Faulty\.state_periods is"):
        smc.smooth(model, [0.0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "marginal", "gaussian"])
def test_a_heading_near_pi_agrees_with_a_grid(method):
    ys = short(np.pi + np.random.default_rng(1).normal(0, 0.3, 30))
    grid = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    move = stats.norm.pdf(short(grid - grid[:, None]), 0, 0.1)
    start, fits = (stats.norm.pdf(short(grid - at), 0, 0.3) for at in (3.1, ys[:, None]))
    smoothed = chain_posterior(start, [move] * 29, fits)[1]
    mean = np.angle(smoothed @ np.exp(1j * grid))
    std = np.sqrt((smoothed * short(grid - mean[:, None]) ** 2).sum(axis=1))
    found = smc.smooth(Heading(), ys, method=method, particles=2000, seed=1, diagnostics=True)
    assert np.abs(found.mean).max() <= np.pi
    assert np.abs(short(found.mean[:, 0] - mean) / std).max() < 0.25
    for reach in (found.upper - found.mean, found.mean - found.lower, 1.645 * found.std):
        np.testing.assert_allclose(reach[:, 0], 1.645 * std, rtol=0.2)
    assert found.monte_carlo_error.max() < 0.05


@pytest.mark.slow
def test_an_angle_is_handed_over_to_the_gaussian_smoother():
    angles, ys = smc.simulate(Gyro(), 300, seed=1)
    smoother = smc.Smoother(Gyro(), lag=10, particles=50, seed=1)
    found = smoother.extend(ys)
    assert smoother.method == "gaussian" and np.abs(found.mean).max() <= np.pi
    assert np.abs(short(found.mean - angles[:290].reshape(-1, 1)) / found.std)[-100:].max() < 4
