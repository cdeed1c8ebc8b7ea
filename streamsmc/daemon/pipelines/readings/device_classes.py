"""What a Home Assistant device class says about a reading, as parameters of `sensor`.

Only what holds for every device of a class is here. Power, for one, is negative when it is fed in.
"""

from typing import Any

_NEVER_NEGATIVE = """
    absolute_humidity apparent_power aqi atmospheric_pressure carbon_dioxide carbon_monoxide
    data_rate data_size energy_storage frequency illuminance irradiance nitrogen_dioxide
    nitrogen_monoxide nitrous_oxide ozone pm1 pm10 pm25 pm4 precipitation sulphur_dioxide
    volatile_organic_compounds volatile_organic_compounds_parts volume_storage wind_speed
"""
_IMPLIED: dict[str, dict[str, Any]] = {
    **{name: {"minimum": 0.0} for name in _NEVER_NEGATIVE.split()},
    **{name: {"minimum": 0.0, "maximum": 100.0} for name in ("battery", "humidity", "moisture")},
    **{name: {"counter": True} for name in ("energy", "gas", "water")},
    "ph": {"minimum": 0.0, "maximum": 14.0},
    "precipitation_intensity": {"minimum": 0.0, "pulses": True},
    "wind_direction": {"period": 360.0},
}


def implied_parameters(
    model: str, device_class: str | None, given: dict[str, Any]
) -> dict[str, Any]:
    """A user who calls a reading an angle or a counter has said more than its class can."""
    if model != "sensor":
        return {}
    implied = _IMPLIED.get(device_class or "", {})
    overruled = any(given.get(name) and name not in implied for name in ("period", "counter"))
    return {} if overruled else implied
