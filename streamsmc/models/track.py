"""Positions on the Earth, from any receiver, with nothing to set.

The work is done on a Mercator map whose east axis is unwrapped. That map keeps angles, and near
any place it only stretches lengths, by a factor that the tuner learns along with the noise.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from streamsmc.filtering.engine import LOWER, MEAN, STD, UPPER, Options
from streamsmc.models.tuned import trend
from streamsmc.models.tuned.engine import TunedSmoother
from streamsmc.models.tuned.opening import Habits
from streamsmc.models.tuned.simulation import simulate_trend
from streamsmc.models.tuned.tuner import ACCURACY, READING

_RADIUS = 6_371_008.8  # the Earth's mean, in metres
_PER_ACCURACY = 1 / 1.51  # the std on each axis, for a circle that holds 68% of fixes
_POLAR = 89.9999  # the map never reaches a pole
_ANY_HEADING = 360 / 12**0.5
_EAST, _EAST_SLOPE, _NORTH, _NORTH_SLOPE = range(len(trend.REGIMES), len(trend.REGIMES) + 4)


@dataclass(frozen=True)
class Track:
    """Reads (latitude, longitude) in degrees, at times in seconds.

    `speed` is in metres a second, and `heading` in degrees clockwise from north. The optional input
    `accuracy` is the radius in metres that holds 68% of such fixes, as phones report it.
    """

    state_names = ("latitude", "longitude", "speed", "heading")
    input_names = ("accuracy",)
    inputs_optional = True
    default_particles = 16

    def _engine(self, options: Options, seed: int) -> TunedSmoother:
        return _Engine(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        sizes = trend.Tuning(noise=5.0, drift=0.0, sway=0.3, reach=100.0, kick=2.0, trend=10.0)
        states, ys = simulate_trend(_Engine.trend, sizes, times, inputs, seed, _PER_ACCURACY)
        return _motion(states), np.column_stack([_latitude(ys[:, 1]), _longitude(ys[:, 0])])


class _Engine(TunedSmoother):
    names, observation_size = Track.state_names, 2
    trend = trend.PlaneTrend(jumps=0.001, bends=0.01, outliers_again=0.3, bends_again=0.3)
    habits = Habits(noise=5.0, least_noise=0.01, slope=30.0, period=2 * np.pi * _RADIUS)

    def readings(self, steps: np.ndarray) -> np.ndarray:
        latitude, longitude = steps[:, READING:].T
        possible = ~(np.abs(latitude) > 90) & ~(np.abs(longitude) > 360)
        angle, readings = np.radians(np.clip(latitude, -_POLAR, _POLAR)), steps.copy()
        readings[:, READING] = np.radians(np.fmod(longitude, 360)) * _RADIUS
        readings[:, READING + 1] = np.arcsinh(np.tan(angle)) * _RADIUS
        accuracy = np.clip(steps[:, ACCURACY], 0, _RADIUS)
        readings[:, ACCURACY] = accuracy * _PER_ACCURACY / np.cos(angle)
        readings[~possible, READING:] = np.nan
        return readings

    def states(self, found: np.ndarray) -> np.ndarray:
        return _motion(found)

    def summaries(self, found: np.ndarray) -> np.ndarray:
        """The bands of longitude and heading surround the mean, so may pass 180, 0 or 360."""
        out = np.empty((len(found), 4, 4))
        mean, std = _motion(found[:, MEAN]), found[:, STD]
        stretch, turn = np.cos(np.radians(mean[:, 0])), np.radians(mean[:, 3])
        east, north = std[:, _EAST_SLOPE] * stretch, std[:, _NORTH_SLOPE] * stretch
        along = np.hypot(east * np.sin(turn), north * np.cos(turn))
        across = np.hypot(east * np.cos(turn), north * np.sin(turn))
        with np.errstate(divide="ignore", invalid="ignore"):
            heading_std = np.minimum(np.degrees(across / mean[:, 2]), _ANY_HEADING)
        north_std, east_std = np.degrees(std[:, [_NORTH, _EAST]].T / _RADIUS)
        out[:, MEAN] = mean
        out[:, STD] = np.column_stack([north_std * stretch, east_std, along, heading_std])
        score = -NormalDist().inv_cdf(self.options.tail or 0.5)
        for end, side in ((LOWER, -1), (UPPER, 1)):
            offset = np.degrees((found[:, end, _EAST] - found[:, MEAN, _EAST]) / _RADIUS)
            out[:, end, 0], out[:, end, 1] = _latitude(found[:, end, _NORTH]), mean[:, 1] + offset
            out[:, end, 2] = np.maximum(mean[:, 2] + side * score * along, 0.0)
            out[:, end, 3] = mean[:, 3] + side * np.minimum(score * heading_std, 180.0)
        return out


def _motion(states: np.ndarray) -> np.ndarray:
    latitude, longitude = _latitude(states[..., _NORTH]), _longitude(states[..., _EAST])
    east, north = states[..., _EAST_SLOPE], states[..., _NORTH_SLOPE]
    speed = np.hypot(east, north) * np.cos(np.radians(latitude))
    heading = (np.degrees(np.arctan2(east, north)) + 360) % 360
    return np.stack([latitude, longitude, speed, heading], axis=-1)


def _latitude(north: np.ndarray) -> np.ndarray:
    return np.degrees(2 * np.arctan(np.tanh(north / (2 * _RADIUS))))


def _longitude(east: np.ndarray) -> np.ndarray:
    return (np.degrees(east / _RADIUS) + 180) % 360 - 180
