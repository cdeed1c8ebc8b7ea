"""The built-in models, and finding a model by name."""

from streamsmc.models.growth import Growth
from streamsmc.models.hmm import HiddenMarkov
from streamsmc.models.level import Level
from streamsmc.models.linear import Linear
from streamsmc.models.registry import DEFAULT, load
from streamsmc.models.sensor import Sensor
from streamsmc.models.track import Track
from streamsmc.models.tvar import TVAR
from streamsmc.models.volatility import Volatility

__all__ = [
    "DEFAULT",
    "TVAR",
    "Growth",
    "HiddenMarkov",
    "Level",
    "Linear",
    "Sensor",
    "Track",
    "Volatility",
    "load",
]
