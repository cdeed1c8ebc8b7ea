"""Runs under Home Assistant's own Python, for `benchmarks.homeassistant`.

It starts Home Assistant's core with the MQTT integration, and answers each line of JSON with one.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path
from types import MappingProxyType

from homeassistant import bootstrap, config_entries, const, core, core_config, loader
from homeassistant.components.mqtt.sensor import DISCOVERY_SCHEMA
from homeassistant.components.sensor import const as sensor
from homeassistant.helpers import entity_registry
from homeassistant.setup import async_setup_component


class Complaints(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = []

    def emit(self, record):
        self.lines.append(f"{record.name}: {record.getMessage()}")


def tables():
    numeric = set(sensor.SensorDeviceClass) - sensor.NON_NUMERIC_DEVICE_CLASSES
    units = {name: list(sensor.DEVICE_CLASS_UNITS.get(name, ())) for name in numeric}
    return {"version": const.__version__, "units": units, "respelt": list(sensor.AMBIGUOUS_UNITS)}


def refusal(config):
    try:
        known = DISCOVERY_SCHEMA(config)
    except Exception as error:
        return str(error)
    if unknown := config.keys() - known.keys():
        return f"unknown keys: {unknown}"
    allowed = sensor.DEVICE_CLASS_STATE_CLASSES.get(known.get("device_class"))
    if allowed is not None and known.get("state_class") not in (None, *allowed):
        return f"{known['state_class']} does not suit {known['device_class']}"
    return None


def sensors(hass):
    entries = entity_registry.async_get(hass).entities.values()
    states = {entry.entity_id: hass.states.get(entry.entity_id) for entry in entries}
    return {name: state.state for name, state in states.items() if state}


async def start(folder):
    Path(folder, "configuration.yaml").write_text("{}")
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    await core_config.async_process_ha_core_config(hass, {})
    hass.config.components |= {"http", "file_upload"}  # Only its settings' pages need these.
    assert await async_setup_component(hass, "homeassistant", {})
    await hass.async_start()
    return hass


async def connect(hass, port):
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="loopback",
        data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
        options={},
        source="user",
        version=2,
        minor_version=1,
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=None,
    )
    await hass.config_entries.async_add(entry)


async def main(folder, port):
    logging.root.addHandler(complaints := Complaints())
    logging.root.addHandler(logging.StreamHandler())
    hass = await start(folder)
    while line := await asyncio.to_thread(sys.stdin.readline):
        question, argument = json.loads(line)
        if question == "connect":
            await connect(hass, int(port))
        answers = {
            "tables": tables,
            "refusals": lambda: list(map(refusal, argument)),  # noqa: B023
            "complaints": lambda: complaints.lines,
        }
        answer = answers[question]() if question in answers else sensors(hass)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
