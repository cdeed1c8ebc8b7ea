"""The keys of pipelines that take readings."""

import re
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, field_validator, model_validator

from streamsmc.core.durations import parse_duration
from streamsmc.daemon.config.common import StreamConfig
from streamsmc.daemon.config.settings import Seconds, Section, validate
from streamsmc.daemon.config.topics import Filter
from streamsmc.formats.messages import Layout, Statistic
from streamsmc.formats.payloads import PayloadFormat


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_TIME_KEYS = ("time", "time_format")
_SHARED_KEYS = ("format", "key", "time_unit", "timezone", *_TIME_KEYS)
_JOINED_REORDER = 2.0
_Some = BeforeValidator(_listed)


class SmootherOptions(Section):
    """The arguments of Smoother, which checks them. None leaves one at the library's default."""

    lag: Any = 10
    """Later readings that an estimate waits for: a number, a duration such as `"10m"`, or
    `"auto"`."""
    seed: int = 0
    """Every stream uses the same one. It is never left to chance, since replay must draw the same
    numbers."""
    block: int | None = None
    """Estimates made final by each backward pass; by default 1."""
    method: str | None = None
    """How to smooth; by default `auto`."""
    particles: int | None = None
    """How many; by default the model's own number."""
    interval: float | Literal[False] | None = None
    """The probability between `lower` and `upper`; by default 0.9. `false` leaves them out."""
    paths: int | None = None
    """Joint realisations to add to final estimates."""
    max_lag: int | None = None
    """The most readings that a lag of a duration or `"auto"` may span; by default 200."""
    filter: str | None = None
    """`auto`, `bootstrap`, `guided` or `auxiliary`."""
    resampling: str | None = None
    """`systematic`, which is the default, `stratified`, `multinomial` or `residual`."""
    resample_below: float | None = None
    """The effective share of particles that sets off resampling; by default 0.5."""
    moves: int | None = None
    """Metropolis steps after each resampling."""
    summation: str | None = None
    """How pairs of particles are summed: `auto`, `direct`, `dual-tree` or `fgt`."""
    tolerance: float | None = None
    """The error allowed in a summation; by default 1e-6."""
    learn: Any = None
    """Learn the model's parameters as readings arrive: `true`, a method, or a table of settings."""

    @field_validator("lag")
    @classmethod
    def _read_duration(cls, lag: Any) -> Any:
        if isinstance(lag, str) and lag.strip().isdecimal():
            raise ValueError(
                f'"{lag}" is text; remove the quotes for {lag} readings, or add a unit: "{lag}s"'
            )
        return parse_duration(lag) if isinstance(lag, str) and lag != "auto" else lag

    def options(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in SmootherOptions.model_fields}
        options = {name: value for name, value in given.items() if value is not None}
        return options | ({"interval": None} if self.interval is False else {})

    @property
    def window(self) -> int:
        """The most readings whose particles are held at once."""
        lag = (self.max_lag or 200) if isinstance(self.lag, str | timedelta) else self.lag
        return (lag if isinstance(lag, int) else 0) + (self.block or 1)


class FieldConfig(Section):
    """What is known of a reading. A pipeline's keys hold for each field without its own."""

    params: dict[str, Any] = Field(default_factory=dict)
    """The model's parameters."""
    missing: Annotated[list[float], _Some] = Field(default_factory=list)
    """Codes that mean no reading, such as `[0, -127]`. Such a reading keeps its index, and is
    estimated from its neighbours."""
    valid: list[float] | None = None
    """`[lowest, highest]`; a reading outside is missing. `inf` leaves an end open."""
    unit: str | None = None
    """What Home Assistant is told that the reading is in."""
    device_class: str | None = None
    """Home Assistant's class for the reading. With the model `sensor` it implies parameters, which
    `params` overrule: 0 to 100 for `battery`, `humidity` and `moisture`; 0 to 14 for `ph`;
    `counter` for `energy`, `gas` and `water`; a period of 360 for `wind_direction`; `pulses` for
    `precipitation_intensity`; and a minimum of 0 for whatever is never negative."""

    @field_validator("valid")
    @classmethod
    def _check_range(cls, valid: list[float] | None) -> list[float] | None:
        if valid is not None and not (len(valid) == 2 and valid[0] <= valid[1]):
            raise ValueError(f"{valid} is not [lowest, highest], such as [0, 100] or [0, inf]")
        return valid


class _FieldTable(FieldConfig):
    path: str | None = Field(default=None, min_length=1)


class _SourceTable(PayloadFormat):
    """A further topic for a pipeline's streams."""

    subscribe: str

    @property
    def _gives_inputs_alone(self) -> bool:
        return bool(self.inputs) and self.value is None

    @field_validator("subscribe")
    @classmethod
    def _check_filter(cls, text: str) -> str:
        Filter(text)
        return text


class PipelineConfig(SmootherOptions, FieldConfig, PayloadFormat, StreamConfig):
    model: str | None = None
    """A built-in name, or `module:Class` from Python's path, the config's folder or the current
    one; by default `sensor`."""
    reorder: Seconds = 0
    """How long a reading is held, in case an older one is on its way. With `sources` the default is
    2 s."""
    every: Seconds | None = Field(None, gt=0)
    """Smoothed estimates come on a grid of this spacing, in place of one for each reading. A point
    is sent once the first reading at or after it is final."""
    layout: Layout = "rows"
    """A message for each estimate; or with `columns`, one for all that are ready, up to 1,024."""
    components: Annotated[list[str], _Some, Field(min_length=1)] | None = None
    """The components of the state that messages carry, such as `["level"]`; by default all."""
    statistics: Annotated[list[Statistic], _Some, Field(min_length=1)] | None = None
    """Of `mean`, `std`, `lower` and `upper`, those that messages carry; by default all."""
    filtered: bool = True
    """Whether to publish filtered estimates."""
    retain: bool = False
    """Have the broker keep the last message of each topic. With `discovery`, it keeps the smoothed
    one unless this is set to `false`."""
    predict: int = Field(0, ge=0, le=1000)
    """Steps to predict, up to 1,000, at the stream's latest pace. When readings come faster than
    they are estimated, predictions follow only the last of each batch."""
    export: list[str] = Field(default_factory=list)
    """Names of streams whose estimates are also metrics."""
    discovery: bool = False
    """Announce each stream to Home Assistant. It makes the encoding JSON. The state class is
    `total_increasing` for a counter, `total` for other meters, `measurement_angle` for degrees,
    none for other angles, and otherwise `measurement`."""
    expire_after: Annotated[Seconds, Field(ge=1)] | Literal["auto", "never"] = "auto"
    """The silence after which Home Assistant shows a stream as unavailable. `auto` is an hour, and
    doubles, up to 32, to cover five times the stream's longest silence."""
    sources: dict[str, _SourceTable] = Field(default_factory=dict)
    """Further topics that feed the same streams, each a table with its own `subscribe` and keys for
    reading the payload. It takes `format`, `key` and the time keys from the pipeline unless it has
    its own. Sources do not go with `fields`, or with shards split by filter."""
    _tables: dict[str, _FieldTable] = PrivateAttr(default_factory=dict)

    @property
    def filters(self) -> list[str]:
        return [self.subscribe, *(source.subscribe for source in self.sources.values())]

    def field(self, name: str) -> FieldConfig:
        """The settings of one of `fields`, or with "" of the only reading."""
        shared = {key: getattr(self, key) for key in FieldConfig.model_fields}
        table = self._tables.get(name, _FieldTable())
        own = table.model_dump(exclude={"path"}, exclude_unset=True)
        return FieldConfig.model_validate(shared | own | {"params": self.params | table.params})

    @model_validator(mode="wrap")
    @classmethod
    def _take_tables(cls, keys: Any, build: Any) -> Self:
        """A field is a path, or a table of its path and its own settings."""
        fields = keys.get("fields") if isinstance(keys, dict) else None
        if not isinstance(fields, dict):
            return build(keys)
        tables = {}
        for name, table in fields.items():
            try:
                if isinstance(table, dict):
                    tables[name] = validate(_FieldTable, table)
            except ValueError as error:
                raise ValueError(f"fields.{name}.{error}") from None
        paths = {name: table.path or name for name, table in tables.items()}
        config = build(keys | {"fields": fields | paths})
        config._tables = tables
        return config

    @model_validator(mode="before")
    @classmethod
    def _share_with_sources(cls, keys: Any) -> Any:
        """A source reads its times and keys as the pipeline does, unless it says otherwise."""
        if not (isinstance(keys, dict) and (sources := keys.get("sources"))):
            return keys
        if not isinstance(sources, dict) or not all(isinstance(t, dict) for t in sources.values()):
            raise ValueError(
                "sources must be tables with names, as in [pipelines.car.sources.wheel]"
            )
        completed = {}
        for name, table in sources.items():
            is_timed = table.get("format") in ("senml", "influx")
            shared = [k for k in _SHARED_KEYS if k in keys and not (is_timed and k in _TIME_KEYS)]
            completed[name] = {key: keys[key] for key in shared} | table
        return {"reorder": _JOINED_REORDER} | keys | {"sources": completed}

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        wildcards = re.findall("[+#]", self.subscribe)
        for name, source in self.sources.items():
            if self.fields or source.fields:
                raise ValueError("fields makes a stream of each, and sources joins them; use value")
            if re.findall("[+#]", source.subscribe) != wildcards:
                raise ValueError(
                    f"sources.{name}.subscribe must have the wildcards of {self.subscribe!r}, "
                    "which tell the stream that a message is for"
                )
            if bool(source.key) != bool(self.key):
                raise ValueError(f"sources.{name} has a key, so the pipeline needs one too")
        return self

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.discovery and self.encoding != "json":
            if "encoding" in self.model_fields_set:
                raise ValueError('Home Assistant reads only JSON; set encoding = "json"')
            self.encoding = "json"
        if self.discovery and self.statistics and "mean" not in self.statistics:
            raise ValueError('Home Assistant reads the mean; add "mean" to statistics')
        if self.interval is False and {"lower", "upper"} & set(self.statistics or ()):
            raise ValueError("statistics asks for a band, and interval = false leaves it out")
        return self
