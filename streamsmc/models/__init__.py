"""The built-in models, and finding a model by name."""

from streamsmc.models.beat import Beat
from streamsmc.models.curve import Curve
from streamsmc.models.growth import Growth
from streamsmc.models.hmm import HiddenMarkov
from streamsmc.models.level import Level
from streamsmc.models.linear import Linear
from streamsmc.models.manoeuvre import Manoeuvre
from streamsmc.models.registry import DEFAULT as DEFAULT
from streamsmc.models.registry import load
from streamsmc.models.sensor import Sensor
from streamsmc.models.track import Track
from streamsmc.models.tvar import TVAR
from streamsmc.models.volatility import Volatility

__all__ = [
    "TVAR",
    "Beat",
    "Curve",
    "Growth",
    "HiddenMarkov",
    "Level",
    "Linear",
    "Manoeuvre",
    "Sensor",
    "Track",
    "Volatility",
    "load",
]
