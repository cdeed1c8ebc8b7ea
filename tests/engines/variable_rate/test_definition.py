import numpy as np
import pytest
from scipy import stats

import streamsmc as smc
from streamsmc.engines.variable_rate.outline import outline
from tests.engines.variable_rate.toys import Ramps, Shifts

MISTAKES = {
    "gap": (lambda self, knot: smc.Normal(0.0, 1.0), "one number above 0"),
    "transition": (lambda self, knot, gap: knot.value + gap, "no noise"),
    "observation": (lambda self, x, step: smc.Normal(x, self.nosie), "no attribute 'nosie'"),
    "between": (lambda self, before, after, time: smc.Normal(0.0, 1.0), "must return a number"),
    "initial": (lambda self: smc.Normal(0.0, -1.0), "std is -1.0"),
    "initial_gap": (lambda self: smc.Exponential(1.0), "takes 1 positional argument"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_reported_at_its_line(name):
    method, problem = MISTAKES[name]
    model = smc.variable_rate_model(type("Faulty", (Shifts,), {name: method}))()
    with pytest.raises(smc.ModelError, match=problem) as caught:
        smc.Smoother(model, lag=1)
    assert f"test_definition.py, line {method.__code__.co_firstlineno}" in str(caught.value)


def test_code_that_cannot_compile_is_reported_at_its_line():
    @smc.variable_rate_model
    class Faulty(Shifts):
        def gap(self, knot):
            return smc.Exponential(1.0) if knot.value > 0 else smc.Uniform(1.0, 2.0)

    with pytest.raises(smc.ModelError, match=r"Faulty\.gap \(test_definition.py.*every branch"):
        smc.smooth(Faulty(), [1.0])


def test_a_missing_method_is_named():
    with pytest.raises(smc.ModelError, match=r"Bare needs the method gap\(self, knot\)"):
        smc.variable_rate_model(type("Bare", (), {"initial": lambda self: 0.0}))


def test_a_model_looks_ahead_if_any_branch_reads_the_next_knot():
    @smc.variable_rate_model
    class Rarely(Shifts):
        def between(self, before, after, time):
            return before.value if time < 1e9 else after.value

    models = [Shifts(), smc.models.Curve(), Ramps(), Rarely()]
    assert [outline(model).looks_ahead for model in models] == [False, False, True, True]


def test_simulated_knots_follow_their_law():
    states, ys = smc.simulate(Shifts(), 30.0 * np.arange(1, 1000), seed=1)
    assert stats.kstest(states[1:, 2], stats.expon(scale=3).cdf).pvalue > 1e-3
    assert stats.kstest(ys[:, 0] - states[:, 0], stats.norm(scale=0.6).cdf).pvalue > 1e-3
    assert smc.Exponential(3.0).log_density(2.0) == pytest.approx(stats.expon.logpdf(2, scale=3))
