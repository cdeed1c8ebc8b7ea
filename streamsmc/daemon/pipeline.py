"""A pipeline's config brought to life: its model, its topics, and what its state depends on."""

import ast
import hashlib
import inspect
import sys
import textwrap
from typing import Any

import numpy as np
import orjson

from streamsmc import Smoother, models
from streamsmc.daemon.config import Config, Limits, PipelineConfig
from streamsmc.daemon.topics import Filter, Template
from streamsmc.formats.messages import topic_level
from streamsmc.formats.payloads import Readings

OUTPUTS = ("filtered", "smoothed", "predicted", "parameters")

_USUAL_PARTICLES = 1000
_WARM_UP = 12  # Readings: enough for a model that learns to update its parameters.


class Pipeline:
    """ValueError, naming the key, if the config does not fit the model."""

    def __init__(self, name: str, config: PipelineConfig, limits: Limits) -> None:
        self.name, self.config = name, config
        self.filter = Filter(config.subscribe)
        self.template = self._template()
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
        self.names: tuple[str, ...] = probe.names
        self.size: int = probe.observation_size
        self.input_names: tuple[str, ...] = probe.input_names if config.inputs else ()
        self._check_payload(probe.input_names)
        self._identity = (
            *(config.model or models.DEFAULT, _source(self.model), config.params),
            *(config.options(), config.value, config.inputs, config.reorder),
        )

    def smoother(self) -> Smoother:
        return Smoother(self.model, **self.config.options())

    def compile(self) -> None:
        """Run every kernel once, so that no reading waits for the compiler."""
        smoother = self.smoother()
        inputs = np.ones((_WARM_UP, len(self.input_names))) if self.input_names else None
        try:
            smoother.advance(np.ones((_WARM_UP, self.size)), None, inputs)
            if self.config.predict:
                smoother.predict(self.config.predict)
            smoother.flush()
        except ValueError as error:
            raise ValueError(f"pipelines.{self.name}: {error}") from None

    def fingerprint(self, field: str) -> str:
        """Differs whenever saved state would no longer mean the same thing."""
        identity = [*self._identity, self.config.fields.get(field)]
        text = orjson.dumps(identity, default=str, option=orjson.OPT_SORT_KEYS)
        return hashlib.sha256(text).hexdigest()[:16]

    def locate(self, topic: str, key: str, field: str) -> tuple[str, str]:
        """A stream's name, and the topic under which its estimates go."""
        wildcards = self.filter.match(topic)
        if wildcards is None:
            raise ValueError(f"{topic!r} does not match {self.config.subscribe!r}")
        key, field = topic_level(key), topic_level(field)
        name = "/".join([topic, *filter(None, [key, field])])
        values = {str(number): text for number, text in enumerate(wildcards, 1)}
        values |= {"topic": topic, "stream": name, "key": key, "field": field}
        return name, self.template.fill(values)

    def rows(self, readings: Readings) -> np.ndarray:
        """Each reading followed by its inputs."""
        if not self.input_names:
            return readings.values
        absent = np.full(len(readings.times), np.nan)
        inputs = [readings.inputs.get(name, absent) for name in self.input_names]
        return np.column_stack([readings.values, *inputs])

    def _template(self) -> Template:
        config, text = self.config, self.config.publish.rstrip("/")
        parts = ["key"] * bool(config.key) + ["field"] * bool(config.fields)
        if "{stream}" not in text:
            text += "".join(f"/{{{part}}}" for part in parts if f"{{{part}}}" not in text)
        numbers = [str(number + 1) for number in range(self.filter.wildcards)]
        try:
            return Template(text, [*numbers, "topic", "stream", *parts])
        except ValueError as error:
            raise ValueError(f"pipelines.{self.name}.publish: {error}") from None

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


def build(config: Config) -> list[Pipeline]:
    """Every pipeline of a config, not yet compiled."""
    if str(config.folder) not in sys.path:
        sys.path.append(str(config.folder))
    return [Pipeline(name, found, config.limits) for name, found in config.pipelines.items()]


def _source(model: Any) -> str | None:
    """A user's class, less comments and layout. Our own models keep their meaning in upgrades."""
    if type(model).__module__.startswith("streamsmc."):
        return None
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(type(model)))))
    except (OSError, TypeError, SyntaxError):
        return None
