"""Pipelines of readings: payloads give numbers with times, and a `Smoother` takes them."""

import ast
import inspect
import textwrap
from typing import Any

import numpy as np

from streamsmc import Smoother, models
from streamsmc.daemon.config import Limits, PipelineConfig, Topics
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.mqtt.connection import Message
from streamsmc.daemon.pipelines.base import Found, Pipeline
from streamsmc.daemon.pipelines.readings.estimator import ReadingsEstimator
from streamsmc.daemon.pipelines.readings.output import ReadingsOutput
from streamsmc.formats.payloads import Readings, decode

_OUTPUTS = ("smoothed", "filtered", "predicted", "parameters")
_ENTRY_READINGS = 256  # A longer batch is cut, so that other streams get turns in between.
_USUAL_PARTICLES = 1000
_WARM_UP = 50, 1  # Readings in two calls: enough for a model that learns or tunes itself to settle.


class ReadingsPipeline(Pipeline):
    """ValueError, naming the key, if the config does not fit the model."""

    config: PipelineConfig

    def __init__(self, name: str, config: PipelineConfig, limits: Limits) -> None:
        parts = ["key"] * bool(config.key) + ["field"] * bool(config.fields)
        super().__init__(name, config, _OUTPUTS, parts)
        self.exported = config.export
        self.reorders = bool(config.reorder)
        try:
            self.model = models.load(config.model or models.DEFAULT, config.params)
        except ValueError as error:
            raise ValueError(f"pipelines.{name}.model: {error}") from None
        particles = config.particles or getattr(self.model, "default_particles", _USUAL_PARTICLES)
        steps = max(particles, config.paths or 0) * config.window
        if steps > limits.particle_steps:
            raise ValueError(
                f"pipelines.{name}: particles times (lag + block) is {steps:,}; "
                f"lower it, or raise limits.particle_steps from {limits.particle_steps:,}"
            )
        try:
            probe = self.smoother()
        except ValueError as error:
            joint = "." if str(error).split()[0] in config.options() else ": "
            raise ValueError(f"pipelines.{name}{joint}{error}") from None
        self.title = type(self.model).__name__
        self.names, self.size = probe.names, probe.observation_size
        self.input_names: tuple[str, ...] = probe.input_names if config.inputs else ()
        self._check_payload(probe.input_names)
        self._identity = (
            *(config.model or models.DEFAULT, _source(self.model), config.params),
            *(config.options(), config.value, config.inputs, config.reorder),
        )

    def smoother(self) -> Smoother:
        return Smoother(self.model, **self.config.options())

    def compile(self) -> None:
        smoother = self.smoother()
        try:
            for count in _WARM_UP:
                inputs = np.ones((count, len(self.input_names))) if self.input_names else None
                smoother.advance(np.ones((count, self.size)), None, inputs)
            if self.config.predict:
                smoother.predict(self.config.predict)
            smoother.flush()
        except ValueError as error:
            raise ValueError(f"pipelines.{self.name}: {error}") from None

    def identity(self, field: str) -> list[Any]:
        return [*self._identity, self.config.fields.get(field)]

    def read(self, message: Message) -> list[Found]:
        found = decode(self.config, message.payload, message.arrival, self.size)
        return [Found(r.key or "", r.field or "", self._entries(r, message)) for r in found]

    def estimator(self, careful: bool) -> ReadingsEstimator:
        return ReadingsEstimator(self, careful)

    def output(self, name: str, prefix: str, topics: Topics) -> ReadingsOutput:
        return ReadingsOutput(self, name, prefix, topics)

    def _entries(self, readings: Readings, message: Message) -> list[Entry]:
        times, rows = readings.times, self._rows(readings)
        if len(times) > _ENTRY_READINGS:
            order = np.argsort(times, kind="stable")
            times, rows = times[order], rows[order]
        facts = (Kind.READINGS.value, message.arrival, readings.stamped, message.retained)
        parts = (slice(at, at + _ENTRY_READINGS) for at in range(0, len(times), _ENTRY_READINGS))
        return [Entry(*facts, _bytes(times[part]), _bytes(rows[part])) for part in parts]

    def _rows(self, readings: Readings) -> np.ndarray:
        """Each reading followed by its inputs."""
        if not self.input_names:
            return readings.values
        absent = np.full(len(readings.times), np.nan)
        inputs = [readings.inputs.get(name, absent) for name in self.input_names]
        return np.column_stack([readings.values, *inputs])

    def _check_payload(self, wanted: tuple[str, ...]) -> None:
        config, where = self.config, f"pipelines.{self.name}"
        if isinstance(config.value, list) and len(config.value) != self.size:
            raise ValueError(
                f"{where}.value has {len(config.value)} paths; the model observes {self.size}"
            )
        for name in config.inputs:
            if name not in wanted:
                takes = ", ".join(wanted) or "none"
                raise ValueError(f"{where}.inputs.{name} is not an input; the model takes {takes}")
        missing = [name for name in wanted if name not in config.inputs]
        if missing and not getattr(self.model, "inputs_optional", False):
            raise ValueError(f"{where}.inputs must give the payload's path for {missing[0]}")


def _bytes(array: np.ndarray) -> bytes:
    return np.asarray(array, "<f8").tobytes()


def _source(model: Any) -> str | None:
    """A user's class, less comments and layout. Our own models keep their meaning in upgrades."""
    if type(model).__module__.startswith("streamsmc."):
        return None
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(type(model)))))
    except (OSError, TypeError, SyntaxError):
        return None
