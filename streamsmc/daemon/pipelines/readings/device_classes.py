"""What a Home Assistant device class says about a reading: its units, statistics and limits.

A limit is here only if it holds for every device of a class. Power, for one, is negative when it is
fed in. The units are those of Home Assistant 2026.12, which `benchmarks.homeassistant` checks.
"""

import difflib
from typing import Any

from streamsmc.models import Sensor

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

# Classes, and the units that they allow. A class that is given "-" may also have none.
_UNIT_TABLE = {
    "absolute_humidity": "g/m³ mg/m³",
    "apparent_power": "mVA VA kVA",
    "aqi ph": "-",
    "area": "mm² cm² m² km² ha in² ft² yd² mi² ac",
    "atmospheric_pressure pressure": "mPa Pa hPa kPa mbar cbar bar atm mmHg inHg inH₂O psi",
    "battery humidity moisture": "%",
    "blood_glucose_concentration": "mg/dL mmol/L",
    "carbon_dioxide": "ppm",
    "carbon_monoxide": "ppb ppm μg/m³ mg/m³",
    "conductivity": "μS/cm mS/cm S/cm",
    "current": "μA mA A",
    "data_rate": "bit/s kbit/s Mbit/s Gbit/s B/s kB/s MB/s GB/s KiB/s MiB/s GiB/s",
    "data_size": "bit kbit Mbit Gbit B kB MB GB TB PB EB ZB YB KiB MiB GiB TiB PiB EiB ZiB YiB",
    "distance": "mm cm m km in ft yd mi nmi",
    "duration": "μs ms s min h d",
    "energy energy_storage": "mWh Wh kWh MWh GWh TWh J kJ MJ GJ cal kcal Mcal Gcal thm",
    "energy_distance": "Wh/km kWh/100km km/kWh mi/kWh",
    "frequency": "mHz Hz kHz MHz GHz",
    "gas": "L m³ ft³ CCF MCF",
    "illuminance": "lx",
    "irradiance": "W/m² BTU/(h⋅ft²)",
    "nitrogen_dioxide ozone": "ppb ppm μg/m³",
    "nitrogen_monoxide sulphur_dioxide": "ppb μg/m³",
    "nitrous_oxide pm1 pm10 pm25 pm4": "μg/m³",
    "power": "mW W kW MW GW TW",
    "power_factor": "% -",
    "precipitation": "mm cm in",
    "precipitation_intensity": "mm/h mm/d in/h in/d",
    "radon": "Bq/m³ pCi/L",
    "reactive_energy": "varh kvarh",
    "reactive_power": "mvar var kvar",
    "signal_strength": "dB dBm",
    "sound_pressure": "dB dBA",
    "speed": "mm/s m/s m/min km/h in/s ft/s mph kn Beaufort mm/h mm/d in/h in/d",
    "temperature temperature_delta": "°C °F K",
    "volatile_organic_compounds": "μg/m³ mg/m³",
    "volatile_organic_compounds_parts": "ppb ppm",
    "voltage": "μV mV V kV MV",
    "volume volume_storage": "mL L m³ fl._oz. gal ft³ CCF MCF",
    "volume_flow_rate": "mL/s L/s L/min L/h m³/s m³/min m³/h ft³/min gal/min gal/h gal/d",
    "water": "L m³ gal ft³ CCF MCF",
    "weight": "μg mg g kg oz lb st",
    "wind_direction": "°",
    "wind_speed": "mm/s m/s m/min km/h in/s ft/s mph kn Beaufort",
}
UNITS = {
    name: [unit.replace("_", " ") for unit in units.split()]
    for names, units in _UNIT_TABLE.items()
    for name in names.split()
}
# Home Assistant puts these right itself. It wants the Greek letter, and not the micro sign.
_RESPELT = {f"\N{MICRO SIGN}{unit}": f"μ{unit}" for unit in ("S/cm", "V", "g/m³", "g", "s")}
_RESPELT |= {unit: unit.lower() for unit in ("mVAr", "VAr", "kVAr", "VArh", "kVArh")}
_ONLY_TOTALS = ("energy", "gas", "monetary", "reactive_energy", "volume", "water")
_MAY_BE_TOTALS = (None, "area", "data_size", "distance", "duration", "precipitation", "weight")


def objection(device_class: str | None, unit: str | None) -> str | None:
    """Why Home Assistant would refuse a sensor of numbers with these, if it would."""
    if not device_class or device_class == "monetary":  # Which takes any currency.
        return None
    if device_class not in UNITS:
        close = difflib.get_close_matches(device_class, UNITS, n=1)
        hint = f"did you mean {close[0]}?" if close else "leave it out"
        return f"device_class is {device_class!r}, which Home Assistant has for no number; {hint}"
    allowed = [text for text in UNITS[device_class] if text != "-"]
    if not unit or _RESPELT.get(unit, unit) in allowed:
        return None
    hint = f"use {', '.join(allowed)}" if allowed else "leave it out"
    return f"unit is {unit!r}, which the device class {device_class} does not allow; {hint}"


def state_class(model: Any, device_class: str | None, unit: str | None) -> str | None:
    """How Home Assistant should keep statistics of a reading. None if each of its ways is wrong."""
    counter, period = (model.counter, model.period) if isinstance(model, Sensor) else (False, None)
    if device_class in _ONLY_TOTALS:
        return "total_increasing" if counter and device_class != "monetary" else "total"
    if counter and device_class in _MAY_BE_TOTALS:
        return "total_increasing"
    if device_class == "wind_direction" or period:
        is_degrees = device_class == "wind_direction" or (period == 360 and not device_class)
        return "measurement_angle" if is_degrees and unit in (None, "°") else None
    return "measurement"


def implied_parameters(
    model: str, device_class: str | None, given: dict[str, Any]
) -> dict[str, Any]:
    """A user who calls a reading an angle or a counter has said more than its class can."""
    if model != "sensor":
        return {}
    implied = _IMPLIED.get(device_class or "", {})
    overruled = any(given.get(name) and name not in implied for name in ("period", "counter"))
    return {} if overruled else implied
