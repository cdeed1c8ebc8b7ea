"""A mistake in a model gets a short message that names the method and shows the line."""

import random

import numpy as np
import pytest

import streamsmc as smc
from streamsmc.models import Growth, Linear, load


class Base:
    def initial(self):
        return smc.Normal(0.0, 1.0)

    def observation(self, x, step):
        return smc.Normal(x, 1.0)


def misspelt(self, x, step):
    mean = x * self.rhoo  # here
    return smc.Normal(mean, 1.0)


def returns_nothing(self, x, step):
    smc.Normal(x, 1.0)  # here


def returns_a_list(self, x, step):
    return [smc.Normal(x, 1.0)]  # here


def too_many_components(self, x, step):
    return smc.Normal(x, 1.0), smc.Normal(x, 1.0)  # here


def negative_std(self, x, step):
    return smc.Normal(x, -1.0)  # here


def missing_argument(self, x, step):
    return smc.Normal(x)  # here


def wrong_signature(self, x):
    return smc.Normal(x, 1.0)  # here


def own_randomness(self, x, step):
    return smc.Normal(x + random.random(), 1.0)  # here


def numpy_randomness(self, x, step):
    return smc.Normal(x + np.random.normal(), 1.0)  # here


def no_noise(self, x, step):
    return 0.5 * x  # here


def not_compilable(self, x, step):
    mean = float(np.format_float_positional(x))  # here
    return smc.Normal(mean, 1.0)


def mixed_branches(self, x, step):
    if x > 0:
        return smc.Normal(x, 1.0)  # here
    return smc.Laplace(x, 1.0)  # here


def rare_branch(self, x, step):
    if step.index > 5:
        x = x + step.deltat  # here
    return smc.Normal(x, 1.0)


def helper(x):
    return x + undefined  # noqa: F821


def rare_helper(self, x, step):
    return smc.Normal(helper(x) if step.index > 5 else x, 1.0)  # here


@pytest.mark.parametrize(
    ("transition", "cause"),
    [
        (misspelt, "rhoo"),
        (returns_nothing, "gives None"),
        (returns_a_list, "gives a list"),
        (too_many_components, "2 components, but the state has 1"),
        (negative_std, "std is -1.0"),
        (missing_argument, "std"),
        (wrong_signature, "positional argument"),
        (own_randomness, "random numbers"),
        (numpy_randomness, "random numbers"),
        (no_noise, "genealogy"),
        (not_compilable, "format_float_positional"),
        (mixed_branches, "same kind of distribution"),
        (rare_branch, "deltat"),
        (rare_helper, "undefined"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_message_names_the_method_line_and_cause(transition, cause):
    model = smc.model(type("Faulty", (Base,), {"transition": transition}))()
    with pytest.raises(smc.ModelError, match=cause) as caught:
        smc.smooth(model, [1.0, 2.0], method="backward" if transition is no_noise else "auto")
    message, line = str(caught.value).splitlines()
    assert message.startswith(f"{transition.__name__} (test_mistakes.py, line ")
    assert len(message) < 260
    assert line.endswith("# here")


def test_a_missing_method():
    with pytest.raises(smc.ModelError, match=r"Base needs the method transition\(self, x, step\)"):
        smc.model(Base)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smc.smooth(Growth, [1]), r"pass Growth\(\) instead"),
        (lambda: smc.smooth(Base(), [1]), "@smc.model"),
        (lambda: Growth(q="ten"), "q is 'ten'; it must be a number"),
        (lambda: Growth(r=-1), "r is -1.0; it must be more than 0"),
        (lambda: Linear(np.eye(2), np.eye(3)), r"transition_cov has the shape \(3, 3\)"),
        (lambda: Linear(np.eye(2), [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: load("levl"), "try 'level'"),
        (lambda: load("level", {"nois": 1}), "try 'noise'"),
        (lambda: load("nowhere:Model"), "No module named 'nowhere'"),
        (lambda: load("os:getcwd"), "is not a model"),
    ],
)
def test_bad_models_and_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
