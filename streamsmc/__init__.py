"""Online particle smoothing."""

from streamsmc.filtering.estimates import Estimates

__all__ = ["Estimates"]
