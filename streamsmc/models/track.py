"""Positions on the Earth, from any receiver, with nothing to set.

The work is done on a Mercator map whose east axis is unwrapped. That map keeps angles, and near
any place it only stretches lengths, by a factor that the tuner learns along with the noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER, Options
from streamsmc.engines.adaptive import trend
from streamsmc.engines.adaptive.engine import TunedSmoother
from streamsmc.engines.adaptive.opening import Habits
from streamsmc.engines.adaptive.simulation import simulate_trend
from streamsmc.engines.adaptive.tuner import ACCURACY, READING
from streamsmc.math.compiling import inline, kernel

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
        return _states(states), np.column_stack([_latitude(ys[:, 1]), _longitude(ys[:, 0])])


@kernel
def _to_map(steps: np.ndarray) -> None:
    for step in steps:
        latitude, longitude = step[READING], step[READING + 1]
        angle = np.radians(_clip(latitude, -_POLAR, _POLAR))
        step[READING] = np.radians(np.fmod(longitude, 360.0)) * _RADIUS
        step[READING + 1] = np.arcsinh(np.tan(angle)) * _RADIUS
        step[ACCURACY] = _clip(step[ACCURACY], 0.0, _RADIUS) * _PER_ACCURACY / np.cos(angle)
        if abs(latitude) > 90 or abs(longitude) > 360:
            step[READING] = step[READING + 1] = np.nan


@kernel
def _to_globe(score: float, found: np.ndarray, out: np.ndarray) -> None:
    """The bands of longitude and heading surround the mean, so may pass 180, 0 or 360."""
    for t in range(len(found)):
        mean, std = found[t, MEAN], found[t, STD]
        motion = _motion(mean[_EAST], mean[_EAST_SLOPE], mean[_NORTH], mean[_NORTH_SLOPE])
        latitude, longitude, speed, heading = motion
        stretch, turn = np.cos(np.radians(latitude)), np.radians(heading)
        east, north = std[_EAST_SLOPE] * stretch, std[_NORTH_SLOPE] * stretch
        along = np.hypot(east * np.sin(turn), north * np.cos(turn))
        across = np.hypot(east * np.cos(turn), north * np.sin(turn))
        veer = _clip(np.degrees(across / speed), 0.0, _ANY_HEADING)
        north_std, east_std = np.degrees(std[_NORTH] / _RADIUS), np.degrees(std[_EAST] / _RADIUS)
        for k, spread in enumerate((north_std * stretch, east_std, along, veer)):
            out[t, MEAN, k], out[t, STD, k] = motion[k], spread
        for end, side in ((LOWER, -1), (UPPER, 1)):
            out[t, end, 0] = _latitude(found[t, end, _NORTH])
            out[t, end, 1] = longitude + np.degrees((found[t, end, _EAST] - mean[_EAST]) / _RADIUS)
            out[t, end, 2] = _clip(speed + side * score * along, 0.0, np.inf)
            out[t, end, 3] = heading + side * _clip(score * veer, 0.0, 180.0)


def _states(found: np.ndarray) -> np.ndarray:
    return np.stack(_motion(*np.moveaxis(found[..., _EAST:], -1, 0)), axis=-1)


class _Engine(TunedSmoother):
    names, observation_size = Track.state_names, 2
    trend = trend.PlaneTrend(jumps=0.001, bends=0.01, outliers_again=0.3, bends_again=0.3)
    habits = Habits(noise=5.0, least_noise=0.01, slope=30.0, period=2 * np.pi * _RADIUS)
    read, write = _to_map, _to_globe

    def states(self, found: np.ndarray) -> np.ndarray:
        return _states(found)


@inline
def _motion(east: Any, east_slope: Any, north: Any, north_slope: Any) -> tuple[Any, ...]:
    latitude = _latitude(north)
    speed = np.hypot(east_slope, north_slope) * np.cos(np.radians(latitude))
    heading = (np.degrees(np.arctan2(east_slope, north_slope)) + 360) % 360
    return latitude, _longitude(east), speed, heading


@inline
def _latitude(north: Any) -> Any:
    return np.degrees(2 * np.arctan(np.tanh(north / (2 * _RADIUS))))


@inline
def _longitude(east: Any) -> Any:
    return (np.degrees(east / _RADIUS) + 180) % 360 - 180


@inline
def _clip(x: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    return low if x < low else high if x > high else x
