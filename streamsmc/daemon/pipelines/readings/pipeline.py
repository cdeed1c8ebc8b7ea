"""Pipelines of readings: payloads give numbers with times, and a `Smoother` takes them."""

import ast
import contextlib
import dataclasses
import inspect
import struct
import textwrap
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from streamsmc import Smoother, models
from streamsmc.core.screening import Screen
from streamsmc.daemon.config import Limits, PipelineConfig, Topics
from streamsmc.daemon.config.readings import SmootherOptions
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.pipelines.base import Decoded, InUnit, Pipeline, Route
from streamsmc.daemon.pipelines.readings import format_1
from streamsmc.daemon.pipelines.readings.device_classes import implied_parameters
from streamsmc.daemon.pipelines.readings.discovery import Sensors
from streamsmc.daemon.pipelines.readings.estimator import Design
from streamsmc.daemon.pipelines.readings.output import Output
from streamsmc.daemon.pipelines.readings.processor import ReadingsProcessor
from streamsmc.daemon.pipelines.readings.sources import Source, arrange
from streamsmc.daemon.pipelines.recipes import Recipe
from streamsmc.formats.messages import Encoder
from streamsmc.formats.payloads import Readings, decode
from streamsmc.formats.single_readings import single_reader

_OUTPUTS = ("smoothed", "filtered", "predicted", "parameters")
_ENTRY_READINGS = 256  # A longer batch is cut, so that other streams get turns in between.
_USUAL_PARTICLES = 1000
_PARAMETER = "params."  # Before the name of one, in a recipe.
_FORMAT_1_DEFAULTS = {"method": "backward"}  # Those that have changed since.
_READINGS = Kind.READINGS.value
_pack = struct.Struct("<d").pack


class ReadingsPipeline(Pipeline):
    """ValueError, naming the key, if the config does not fit the model."""

    holds = True
    config: PipelineConfig
    _size: int
    _detection_size: int  # Above 0 if a reading is a list of detections.
    _input_names: tuple[str, ...]
    _sources: Sequence[Source] = ()  # If there are several, with its own topic first.

    def __init__(self, name: str, config: PipelineConfig, limits: Limits, topics: Topics) -> None:
        parts = ["key"] * bool(config.key) + ["field"] * bool(config.fields)
        super().__init__(name, config, _OUTPUTS, parts)
        self._limits, self._topics, self.reorders = limits, topics, bool(config.reorder)
        self._model_name = config.model or models.DEFAULT
        self.tells_units = config.format == "senml" and not config.sources
        for field in self.fields:
            self.processor(field)
        self._read_single = single_reader(config) if self._size == 1 else None

    def read(self, message: IncomingMessage) -> list[Decoded]:
        payload, arrival, retained = message.payload, message.arrival, message.retained
        if self._read_single and (singles := self._read_single(payload, arrival)) is not None:
            key, time, stamped, values = singles
            found: list[Decoded] = []
            for field, value in values:
                entry = Entry(_READINGS, arrival, stamped, retained, _pack(time), _pack(value))
                found.append((key, field, [entry]))
            return found
        streams = decode(self.config, payload, arrival, self._size, self._detection_size)
        return [
            (r.key or "", r.field or "", self._entries(r, self._rows(r), message)) for r in streams
        ]

    def routes(self, topic: str) -> list[Route]:
        if not self._sources:
            return super().routes(topic)
        homes = [(each, each.home(topic, self.config.subscribe)) for each in self._sources]
        return [Route(self, home, partial(self._read_from, each)) for each, home in homes if home]

    def recipe(self, field: str) -> Recipe:
        config, model = self.config, self._model(field, {})
        library = inspect.signature(Smoother).parameters
        defaults = {name: library[name].default for name in SmootherOptions.model_fields}
        defaults |= SmootherOptions().options() | {"particles": _default_particles(model)}
        parameters = {f.name: f.default for f in dataclasses.fields(model)}
        chosen = config.field(field).params
        parameters |= {k: getattr(model, k) for k in parameters if k not in chosen}
        parameters |= self._implied(field)
        values = config.options() | {_PARAMETER + name: value for name, value in chosen.items()}
        values |= {
            "model": self._model_name,
            "source": _source(model.__class__),
            "reorder": config.reorder,
        }
        values |= {"value": config.value, "inputs": config.inputs, "path": config.fields.get(field)}
        values |= {"every": config.every, "records": [config.key, config.where]}
        if config.sources:
            values["sources"] = [
                [s.value, s.inputs, s.key, s.where] for s in config.sources.values()
            ]
        defaults["sources"] = None
        return Recipe.of(values, defaults | {_PARAMETER + k: v for k, v in parameters.items()})

    def format_1_recipes(self, field: str) -> dict[str, Recipe]:
        """The config as it stands, and as it was if defaults have been written out since."""
        config, now = self.config, self.recipe(field)
        found: dict[str, Recipe] = {}
        options, params = config.options(), config.field(field).params
        bare = SmootherOptions().options()
        at_default = (now.defaults - bare.keys()) | {
            name for name, value in _FORMAT_1_DEFAULTS.items() if options.get(name) == value
        }
        for unwritten in (frozenset(), at_default):
            written = {name: value for name, value in options.items() if name not in unwritten}
            given = {k: v for k, v in params.items() if _PARAMETER + k not in unwritten}
            keys = written | {"model": self._model_name, "params": given, "reorder": config.reorder}
            former = {k: v for k, v in _FORMAT_1_DEFAULTS.items() if k not in written}
            recipe = Recipe(now.values | former, now.defaults | former.keys())
            found.setdefault(
                format_1.fingerprint(config, field, now.values["source"], keys), recipe
            )
        return {} if config.every or config.sources else found  # Which format 1 did not have.

    def format_1_table(
        self, field: str, fingerprint: str, snapshot: bytes | None
    ) -> tuple[dict[str, Any] | None, bool]:
        source = self.recipe(field).values["source"]
        if table := format_1.find(self.config, field, source, fingerprint):
            return table, True
        with contextlib.suppress(ValueError):
            table = format_1.from_snapshot(self.config, field, snapshot) if snapshot else None
        return table, False

    def _new_processor(self, field: str, former_defaults: dict[str, Any]) -> ReadingsProcessor:
        config, settings, where = self.config, self.config.field(field), f"pipelines.{self.name}"
        former = {
            k.removeprefix(_PARAMETER): v for k, v in former_defaults.items() if _PARAMETER in k
        }
        model = self._model(field, former)
        options = config.options() | {
            k: v for k, v in former_defaults.items() if _PARAMETER not in k
        }
        if config.every:
            options["every"] = config.every
        self._check_size(options.get("particles") or _default_particles(model))
        try:
            probe = Smoother(model, **options)
            encoder = Encoder(probe.names, config.encoding, config.components, config.statistics)
        except ValueError as error:
            is_key = str(error).split()[0] in (*options, "components", "statistics")
            raise ValueError(f"{where}{'.' if is_key else ': '}{error}") from None
        self.title = type(model).__name__
        self._detection_size = scanned = getattr(probe._window.engine, "detection_size", 0)
        screened = settings.missing or settings.valid
        if scanned and (screened or config.sources or isinstance(config.value, list)):
            raise ValueError(
                f"{where}: the model reads Detections, so value must be one path to a list of "
                "them, without sources, missing or valid"
            )
        if config.sources:
            self._sources, join = arrange(config, probe, where)
            self._size, self._input_names = probe.observation_size, probe.input_names
        else:
            join = None
            self._check_payload(probe)
        size, width = self._size, self._size + len(self._input_names)
        screen = Screen(settings.missing, settings.valid)
        design = Design(
            model, options, size, width, screen, config.reorder, config.filtered, join, scanned
        )
        output = Output(config, encoder)
        processor = ReadingsProcessor(self, design, output, probe.names, config.predict)
        if config.discovery:
            processor.sensors = Sensors(config, settings, self._topics, probe.names, model)
        return processor

    def _implied(self, field: str) -> dict[str, Any]:
        settings = self.config.field(field)
        return implied_parameters(self._model_name, settings.device_class, settings.params)

    def _model(self, field: str, former_defaults: dict[str, Any]) -> Any:
        params = self._implied(field) | self.config.field(field).params | former_defaults
        try:
            return models.load(self._model_name, params)
        except ValueError as error:
            own = self.config.field(field).params != self.config.params
            key = f"fields.{field}.params" if own else "model"
            raise ValueError(f"pipelines.{self.name}.{key}: {error}") from None

    def _read_from(self, source: Source, message: IncomingMessage) -> list[Decoded]:
        found = source.read(message.payload, message.arrival)
        return [(r.key or "", "", self._entries(r, rows, message)) for r, rows in found]

    def _entries(
        self, readings: Readings, rows: np.ndarray, message: IncomingMessage
    ) -> list[Entry]:
        times = readings.times
        if len(times) > _ENTRY_READINGS:
            order = np.argsort(times, kind="stable")
            times, rows = times[order], rows[order]
        facts = (_READINGS, message.arrival, readings.stamped, message.retained)
        parts = (slice(at, at + _ENTRY_READINGS) for at in range(0, len(times), _ENTRY_READINGS))
        entries = [Entry(*facts, _bytes(times[part]), _bytes(rows[part])) for part in parts]
        return InUnit(entries, readings.unit) if self.tells_units else entries

    def _rows(self, readings: Readings) -> np.ndarray:
        """Each reading followed by its inputs."""
        if not self._input_names:
            return readings.values
        absent = np.full(len(readings.times), np.nan)
        inputs = [readings.inputs.get(name, absent) for name in self._input_names]
        return np.column_stack([readings.values, *inputs])

    def _check_size(self, particles: int) -> None:
        steps, most = (
            max(particles, self.config.paths or 0) * self.config.window,
            self._limits.particle_steps,
        )
        if steps > most:
            raise ValueError(
                f"pipelines.{self.name}: particles times (lag + block) is {steps:,}; "
                f"lower it, or raise limits.particle_steps from {most:,}"
            )

    def _check_payload(self, probe: Smoother) -> None:
        """The payload's paths must suit the model, whose readings they then have the shape of."""
        config, where, wanted = self.config, f"pipelines.{self.name}", probe.input_names
        size = probe.observation_size
        if self._processors and size != self._size:
            raise ValueError(f"{where}.fields: their params give readings of different sizes")
        self._size, self._input_names = size, wanted if config.inputs else ()
        if isinstance(config.value, list) and len(config.value) != size:
            raise ValueError(
                f"{where}.value has {len(config.value)} paths; the model observes {size}"
            )
        for name in config.inputs:
            if name not in wanted:
                takes = ", ".join(wanted) or "none"
                raise ValueError(f"{where}.inputs.{name} is not an input; the model takes {takes}")
        missing = [name for name in wanted if name not in config.inputs]
        if missing and not getattr(probe.model, "inputs_optional", False):
            raise ValueError(f"{where}.inputs must give the payload's path for {missing[0]}")


def _default_particles(model: Any) -> int:
    return getattr(model, "default_particles", _USUAL_PARTICLES)


def _bytes(array: np.ndarray) -> bytes:
    return np.asarray(array, "<f8").tobytes()


@cache  # The file may be edited later, and the class that was loaded is what counts.
def _source(cls: type) -> str | None:
    """A user's class, less comments and layout. Our own models keep their meaning in upgrades."""
    if cls.__module__.startswith("streamsmc."):
        return None
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(cls))))
    except (OSError, TypeError, SyntaxError):
        return None
