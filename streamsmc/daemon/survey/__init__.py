"""Listens to a broker for a while, and writes a config for what it heard. It publishes nothing.

    listening -> payloads, announcements -> pipelines -> writing

Each topic's payloads show their format, readings and timestamp, and devices' announcements to Home
Assistant add units. Topics that are read alike then share a pipeline.
"""
