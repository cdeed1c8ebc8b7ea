"""The daemon: MQTT in, estimates out."""
