"""Positions on the Earth, from any receiver, with nothing to set.

The work is done on a Mercator map whose east axis wraps round. That map keeps angles, and near
any place it only stretches lengths, by a factor that is learnt along with the noise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from streamsmc.core.bridges import Course
from streamsmc.core.engine import ALARMS, LOWER, MEAN, STD, UPPER, Options
from streamsmc.engines.adaptive import forward, report, running
from streamsmc.engines.adaptive.engine import AdaptiveEngine
from streamsmc.engines.adaptive.layout import CURVING, PLANE
from streamsmc.engines.adaptive.paths import LEVEL, SLOPE
from streamsmc.engines.adaptive.simulation import Sizes, simulate
from streamsmc.math.compiling import callee, inline, kernel
from streamsmc.modeling.compiled import DT, INDEX, INPUTS

_RADIUS = 6_371_008.8  # the Earth's mean, in metres
_PER_ACCURACY = 1 / 1.51  # the std on each axis, for a circle that holds 68% of fixes
_POLAR = 89.9999  # the map never reaches a pole
_ANY_HEADING = 360 / 12**0.5
_ACCURACY, _LATITUDE, _LONGITUDE = range(INPUTS, INPUTS + 3)
# Imagined counts of each motion (column) after each (row), to which a stream adds its own.
_HABITS = np.array(
    [
        # resting, calm, walking, curving, noisy, jumped, turned
        [8.0, 0.5, 0.1, 0.2, 0.2, 0.1, 0.2],
        [0.3, 97.0, 0.01, 1.0, 0.1, 0.05, 1.0],
        [0.3, 15.0, 6.0, 1.5, 0.3, 0.1, 0.3],
        [0.2, 20.0, 0.05, 8.0, 0.05, 0.02, 0.5],
        [0.1, 15.0, 0.1, 0.3, 8.0, 0.05, 0.1],
        [0.5, 3.0, 0.2, 0.5, 0.3, 0.1, 0.4],
        [0.1, 3.0, 0.02, 1.0, 0.02, 0.02, 1.0],
    ]
)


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
    _courses: ClassVar = {
        "latitude": Course(-90, 90),
        "longitude": Course(-180, period=360),
        "speed": Course(minimum=0),
        "heading": Course(period=360),
    }

    def _engine(self, options: Options, seed: int) -> AdaptiveEngine:
        return _Engine(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        sizes = Sizes(5.0, 0.0, 0.3, slope=10.0, reach=100.0, turn=2.0, jumps=0.001, turns=0.01)
        level, slope, *_, fixes = simulate(sizes, 2, times, inputs, seed, _PER_ACCURACY)
        states = np.stack(_motion(level @ [1, 1j], slope @ [1, 1j]), axis=-1)
        return states, np.column_stack([_latitude(fixes[:, 1]), _longitude(fixes[:, 0])])


@kernel
def _smooth(stream: np.ndarray, first: int, count: int, out: np.ndarray) -> None:
    """The bands of longitude and heading surround the mean, so may pass 180, 0 or 360."""
    settings, memories, ring = running.views(stream, PLANE)
    score = settings[0].score
    branches, candidates, estimates = running.room(PLANE, len(out))
    report.estimate(settings[0], memories[0], ring, first, count, branches, candidates, estimates)
    for t, found in enumerate(estimates):
        motion = _motion(found.level, found.slope)
        latitude, longitude, speed, heading = motion
        stretch, arc = np.cos(np.radians(latitude)), np.degrees(found.level_std / _RADIUS)
        along = found.slope_std * stretch
        veer = _clip(np.degrees(along / speed), 0.0, _ANY_HEADING) if speed else _ANY_HEADING
        for k, spread in enumerate((arc * stretch, arc, along, veer)):
            out[t, MEAN, k], out[t, STD, k] = motion[k], spread
        for end, side, corner in ((LOWER, -1, found.lower), (UPPER, 1, found.upper)):
            out[t, end, 0] = _latitude(corner.imag)
            out[t, end, 1] = longitude + np.degrees((corner - found.level).real / _RADIUS)
            out[t, end, 2] = _clip(speed + side * score * along, 0.0, np.inf)
            out[t, end, 3] = heading + side * _clip(score * veer, 0.0, 180.0)
        out[t, ALARMS, 0] = found.alarms


@callee
def _take(stream: np.ndarray, step: np.ndarray) -> None:
    settings, memories, ring = running.views(stream, PLANE)
    latitude, longitude = step[_LATITUDE], step[_LONGITUDE]
    if abs(latitude) > 90 or abs(longitude) > 360:
        latitude = longitude = np.nan
    angle = np.radians(_clip(latitude, -_POLAR, _POLAR))
    fix = complex(np.radians(longitude) * _RADIUS, np.arcsinh(np.tan(angle)) * _RADIUS)
    accuracy = _clip(step[_ACCURACY], 0.0, _RADIUS) * _PER_ACCURACY / np.cos(angle)
    forward.advance(settings[0], memories, ring, int(step[INDEX]), step[DT], fix, accuracy)


class _Engine(AdaptiveEngine):
    names, observation_size, layout = Track.state_names, 2, PLANE
    take_kernel, smooth_kernel = _take, _smooth

    @staticmethod
    def describe(model: Track) -> dict[str, Any]:
        return {
            "axes": 2,
            "minimum": -np.inf,
            "maximum": np.inf,
            "period": 2 * np.pi * _RADIUS,
            "noise": 5.0,
            "least_noise": 0.01,
            "slope": 30.0,
            "speed": 50.0,
            "parks": True,
            "habits": _HABITS,
            "again": 0.3,
            "stuck": 0.8,  # a phone repeats the place of the tower that it has fallen back on
            "first_motion": CURVING,
        }

    def states(self, parts: np.ndarray) -> np.ndarray:
        return np.stack(_motion(parts[..., LEVEL], parts[..., SLOPE]), axis=-1)

    def as_steps(self, steps: np.ndarray) -> np.ndarray:
        latitude, longitude = _latitude(steps[:, -1]), _longitude(steps[:, -2])
        accuracy = steps[:, _ACCURACY] / _PER_ACCURACY * np.cos(np.radians(latitude))
        return np.column_stack([steps[:, :INPUTS], accuracy, latitude, longitude])


@inline
def _motion(place: Any, velocity: Any) -> tuple[Any, ...]:
    """Latitude, longitude, speed and heading, from complex numbers on the map."""
    latitude = _latitude(place.imag)
    speed = np.hypot(velocity.real, velocity.imag) * np.cos(np.radians(latitude))
    heading = (np.degrees(np.arctan2(velocity.real, velocity.imag)) + 360) % 360
    return latitude, _longitude(place.real), speed, heading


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
