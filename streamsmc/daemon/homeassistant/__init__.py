"""Keeps Home Assistant's sensors in step with the streams, through its MQTT discovery."""
