"""`check_estimator`, on every model, method and estimator that the package is found to have.

Unusual options and awkward data are checked beside each engine's own tests.
"""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest

import streamsmc as smc
from streamsmc import audio, models
from streamsmc.core.engine import METHODS
from streamsmc.models.registry import BUILT_IN
from tests.audio.rhythms import drums
from tests.streams import simulated
from tests.toys import Swing


def estimator_classes():
    """The library's public classes that take a stream and can store their state."""
    packages = [m.name for m in pkgutil.iter_modules(smc.__path__, "streamsmc.") if m.ispkg]
    modules = [smc, *map(importlib.import_module, packages)]
    public = {getattr(m, name) for m in modules for name in getattr(m, "__all__", ())}
    verbs = {"extend", "snapshot"}
    found = [c for c in public if inspect.isclass(c) and verbs <= set(dir(c))]
    return sorted(found, key=lambda cls: cls.__name__)


def sound(rate, seconds):
    samples = drums(0.5, seconds, rate)[0]
    samples[len(samples) // 3 :][:20] = np.nan
    return samples


TAPS = 1.8e9 + np.delete(0.5 * np.arange(14), [5, 9])
TRIALS = {
    smc.Smoother: [((), {"model": models.Level(), "lag": 2, "particles": 64})],
    audio.Denoiser: [
        ((sound(1000, 0.5),), {"rate": 1000}),
        ((sound(1000, 0.5).reshape(-1, 2),), {"rate": 1000, "channels": 2, "noise_std": 0.01}),
    ],
    audio.BeatTracker: [((sound(4000, 4),), {"rate": 4000, "lag": 0.5})],
    audio.OnsetBeatTracker: [((TAPS, 60 + 20 * np.cos(np.arange(12))), {"lag": 0.5})],
}


@pytest.mark.parametrize("cls", estimator_classes(), ids=lambda cls: cls.__name__)
def test_every_class(cls):
    assert cls in TRIALS, "give the new estimator some data to be checked on"
    for data, options in TRIALS[cls]:
        smc.check_estimator(cls, *data, **options)


def test_discovery_finds_the_known_classes():
    assert TRIALS.keys() <= set(estimator_classes())


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_model(name):
    model = models.load(name)
    smc.check_estimator(model, *simulated(model, 30))


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    smc.check_estimator(Swing(), *simulated(Swing(), 16), method=method)
