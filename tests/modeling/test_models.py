"""What a model may contain, and what becomes of it when compiled."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.caching import NullCache

import streamsmc as smc
from streamsmc.modeling import compiled, functions, kernels
from streamsmc.models import Growth, Level, Linear
from tests.toys import Weather

GAIN = 2.0


def saturate(x, limit=1.0):
    return limit * math.tanh(x / limit)


@smc.model
class Everything:
    matrix: np.ndarray = np.array([[0.5, 0.1], [0.0, 0.9]])
    repeats: int = 2
    driven: bool = True
    label: str = "unused"

    offset = 0.25
    state_names = ("a", "b", "mode", "clock")
    input_names = ("force", "brake")

    @property
    def corner(self):
        return self.matrix[0, 1] + self.matrix[1][1]

    @staticmethod
    def halve(x):
        return x / 2

    def initial(self):
        return (smc.Uniform(1, 1), smc.Uniform(2, 2)), smc.Bernoulli(1), 0.0

    def transition(self, x, step):
        vector, mode, clock = x
        a, b = self.matrix @ vector
        for _ in range(self.repeats):
            a = saturate(a, limit=GAIN) + np.exp(-self.corner)
        if self.driven:
            b += step.inputs[0] - self.halve(step.inputs[1]) + (0.0, self.offset)[mode]
        return (smc.Normal(a, std=0), smc.Normal(b, 0)), 1 - mode, clock + step.dt * step.index

    def observation(self, x, step):
        return smc.StudentT(df=3, location=x[0][0])


def test_compiled_code_computes_what_python_does():
    model, times, inputs = Everything(), [0, 0.5, 2, 2.25], np.arange(8.0).reshape(4, 2)
    states, _ = smc.simulate(model, times, inputs=inputs)
    x = ((1.0, 2.0), 1, 0.0)
    for t in range(1, 4):
        step = smc.Step(t, times[t], times[t] - times[t - 1], tuple(inputs[t]))
        (a, b), mode, clock = model.transition(x, step)
        x = ((a.mean, b.mean), mode, clock)
        np.testing.assert_allclose(states[t], [*x[0], mode, clock], rtol=1e-13)
    found = smc.smooth(model, np.zeros(4), times, inputs=inputs, method="genealogy")
    assert found.names == ("a", "b", "mode", "clock")
    np.testing.assert_allclose(found.mean, states)


def test_new_parameters_compile_nothing():
    smc.smooth(Growth(), [1.0, 2.0])
    loaded = len(compiled._LOADED)
    assert smc.smooth(Growth(q=1e-6), [1.0, 2.0]).std.max() < 0.1
    assert len(compiled._LOADED) == loaded


SCRIPT = """
import streamsmc as smc
from streamsmc.modeling import functions
from tests.toys import Weather
from shifts import shift
@smc.model
class Fixed:
    def initial(self):
        return smc.Normal(shift(), 0)
    def transition(self, x, step):
        return x
    def observation(self, x, step):
        return smc.Normal(x, 1)
from streamsmc.modeling import compiled
import numpy as np
print(compiled.CompiledModel(Fixed()).draw("initial", np.zeros(4), np.zeros((1, 1)), 0).item())
print(sum(loop.cache_hits for loop in compiled._LOADED.values()))
"""


def test_the_disk_cache_is_used_but_never_stale(tmp_path):
    def launch(constant):
        (tmp_path / "shifts.py").write_text(f"BY = {constant}\ndef shift():\n    return BY\n")
        environment = os.environ | {"PYTHONPATH": str(Path(smc.__file__).parents[1])}
        command = [sys.executable, "-B", tmp_path / "script.py"]
        return subprocess.check_output(command, env=environment, text=True).split()

    (tmp_path / "script.py").write_text(SCRIPT)
    launch(1.0)
    assert launch(1.0) == ["1.0", "1"]
    assert launch(2.0) == ["2.0", "0"]


@smc.model
class Volatility:
    rho: float = 0.9

    def initial(self):
        return smc.Normal(0.0, 1.0)

    def transition(self, x, step):
        return smc.StudentT(5.0, self.rho * saturate(x) if x > 0 else x, 0.2)

    def observation(self, x, step):
        return smc.Normal(0.0, math.exp(x / 2))


@smc.model
class Layered(Volatility):
    """Terms that all particles share, under several layers of branches."""

    def transition(self, x, step):
        std = math.exp(self.rho) if step.dt > 1 else math.log(1 + self.rho)
        if step.index % 2:
            std = math.exp(math.sin(std))
        if std > 2:
            std = math.log(std)
        mean = 4 + std if step.time > 3 else math.exp(std)
        return smc.TruncatedNormal(mean, std, 0.0, 3 * mean)


@pytest.mark.parametrize(
    ("model", "loop", "role"),
    [
        (Layered(), "density", "transition"),
        (Growth(), "draw", "transition"),
        (Growth(), "density", "transition"),
        (Growth(), "density_at", "observation"),
        (Level(df=4), "propose", "proposal"),
        (Linear(np.eye(4), 1.0, np.eye(2, 4)), "draw", "transition"),
        (Linear(np.eye(4), 1.0, np.eye(2, 4)), "density", "transition"),
        (Volatility(), "draw", "transition"),
        (Volatility(), "density_at", "observation"),
    ],
)
def test_hot_loops_compile_to_vector_instructions(model, loop, role, monkeypatch):
    # Code from the disk cache cannot be inspected.
    monkeypatch.setattr(compiled, "_LOADED", {})
    monkeypatch.setattr(kernels, "open_cache", lambda *_: NullCache())
    compiled.CompiledModel(model).address(loop, role)
    (code,) = compiled._LOADED.values()
    assert re.search(r"fmul [a-z ]*<\d+ x double>", code.inspect_llvm())
    assert "vector.body" in code.inspect_llvm()


def test_scipy_in_a_method_that_is_not_compiled_is_left_out_of_the_fingerprint(monkeypatch):
    """Or it would cost tens of milliseconds a smoother, and a compilation at every start."""
    first = functions.fingerprint(Weather)
    monkeypatch.setattr(functions, "_PROCESS", "another")
    assert functions.fingerprint(Weather) == first


def test_a_loop_that_cannot_vectorise_compiles_in_silence(capfd):
    offset = float(os.getpid())  # so that it is not found on disk

    @smc.model
    class Tangent(smc.models.Growth):
        def observation(self, x, step):
            return smc.Normal(math.tanh(math.erf(x)) + math.acosh(2 + x * x + offset), 1.0)

    smc.simulate(Tangent(), 2, seed=1)
    assert capfd.readouterr().err == ""
