"""Mistakes in a model are reported by method and line."""

import pytest

import streamsmc as smc


class Sound:
    def initial(self):
        return smc.Categorical((0.5, 0.5))

    def transition(self, u, step):
        return smc.Categorical((0.5, 0.5))

    def linear_initial(self, u, step):
        return smc.Normal(0.0, 1.0)

    def linear_transition(self, u, x, step):
        return smc.Normal(x, 1.0)

    def observation(self, u, x, step):
        return smc.Normal(x, 1.0)


class Bent(Sound):
    def linear_transition(self, u, x, step):
        return smc.Normal(abs(x) if u == 1 else x, 1.0)


class Proportional(Sound):
    def observation(self, u, x, step):
        return smc.Normal(x, 1 + x * x)


class Heavy(Sound):
    def observation(self, u, x, step):
        return smc.StudentT(4, x, 1.0)


class Noiseless(Sound):
    def observation(self, u, x, step):
        return smc.Normal(x, 0.0)


class Grows(Sound):
    def linear_transition(self, u, x, step):
        return smc.Normal(x, 1.0), smc.Normal(x, 1.0)


class Misspelt(Sound):
    def linear_initial(self, u, step):
        return smc.Normal(0.0, self.sprad)


class ExtraRegime(Sound):
    def transition(self, u, step):
        return smc.Categorical((0.4, 0.3, 0.3))


class Static(Sound):
    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, u, step):
        return u


class Uncompilable(Sound):
    def linear_transition(self, u, x, step):
        return smc.Normal(x, 1.0) if u == 0 else x


class OldSignature(Sound):
    def observation(self, x, step):
        return smc.Normal(x, 1.0)


@pytest.mark.parametrize(
    ("cls", "method", "problem"),
    [
        (Bent, "linear_transition", "linear in x"),
        (Proportional, "observation", "noise must not depend on x"),
        (Heavy, "observation", "gives a StudentT"),
        (Noiseless, "observation", "no noise"),
        (Grows, "linear_transition", "gives 2 components"),
        (Misspelt, "linear_initial", "sprad"),
        (ExtraRegime, "transition", "gives 3 probabilities"),
        (Static, "transition", 'method="genealogy"'),
        (Uncompilable, "linear_transition", "every branch"),
        (OldSignature, "observation", "positional arguments"),
    ],
)
def test_a_mistake_names_its_method_and_line(cls, method, problem):
    with pytest.raises(smc.ModelError) as caught:
        smc.smooth(smc.conditionally_linear(cls)(), [1.0, 2.0, 3.0], method="backward")
    line = getattr(cls, method).__code__.co_firstlineno + 1
    assert str(caught.value).startswith(
        f"{cls.__name__}.{method} (test_definition.py, line {line})"
    )
    assert problem in str(caught.value)


def test_a_missing_method_is_named():
    with pytest.raises(smc.ModelError, match=r"needs the method initial\(self\)"):
        smc.conditionally_linear(type("Empty", (), {}))


@pytest.mark.parametrize(
    ("names", "problem"),
    [
        ({"state_names": ("one",)}, "all 2 regimes"),
        ({"linear_names": ("a", "b")}, "all 1 components"),
        ({"state_names": ("a", "x")}, "must all differ"),
    ],
)
def test_wrong_names_are_refused(names, problem):
    with pytest.raises(smc.ModelError, match=problem):
        smc.Smoother(smc.conditionally_linear(type("Named", (Sound,), names))(), lag=1)
