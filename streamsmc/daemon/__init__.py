"""The daemon: MQTT in, estimates out.

Readings go one way, in batches: `mqtt` hands what it reads to `intake`, which commits it to the
`journal` and acknowledges it. `scheduling` gives the streams turns on its threads, where their
`pipelines` estimate and encode, and `mqtt` sends the result. `assembly` joins these stages, and
`service` or a `cluster` runs them. docs/architecture.md follows a reading through the files.
"""
