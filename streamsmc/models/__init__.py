"""The built-in models, and finding a model by name."""

from streamsmc.models.growth import Growth
from streamsmc.models.level import Level
from streamsmc.models.linear import Linear
from streamsmc.models.registry import DEFAULT, load

__all__ = ["DEFAULT", "Growth", "Level", "Linear", "load"]
