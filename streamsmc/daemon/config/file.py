"""The config file, as docs/config.md describes it."""

import tomllib
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    field_validator,
    model_validator,
)

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.common import StreamConfig
from streamsmc.daemon.config.settings import Count, Location, Seconds, Section, overridden, validate
from streamsmc.daemon.config.sound import AudioConfig, BeatsConfig, DenoiseConfig, OnsetsConfig
from streamsmc.formats.messages import Layout
from streamsmc.formats.payloads import PayloadFormat
from streamsmc.formats.timestamps import parse_duration

_Topic = Annotated[str, AfterValidator(topics.check)]


class Http(Section):
    listen: str = "127.0.0.1:9464"

    @field_validator("listen", mode="before")
    @classmethod
    def _complete(cls, listen: Any) -> str:
        """A port alone means loopback."""
        host, _, port = str(listen).rpartition(":")
        if not port.isdecimal() or int(port) > 65535:
            raise ValueError(f"{listen!r} is not HOST:PORT, such as '127.0.0.1:9464'")
        return f"{host or '127.0.0.1'}:{port}"

    @property
    def address(self) -> tuple[str | None, int | None]:
        parts = urlsplit(f"//{self.listen}")
        return parts.hostname, parts.port


class State(Section):
    directory: Location = Field(Path("state"), validate_default=True)
    snapshot_every: Count = 1000
    park_after: Seconds = 3600


class Limits(Section):
    payload_bytes: Count = 4 * 2**20
    streams: Count = 100_000
    active_streams: Count = 5_000
    backlog: Count = 1_000_000
    particle_steps: Count = 20_000_000
    threads: Count | None = None


class Topics(Section):
    status: _Topic | None = None
    dead_letter: _Topic | None = None
    discovery: _Topic = "homeassistant"


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class SmootherOptions(Section):
    """The arguments of Smoother, which checks them. None leaves one at the library's default."""

    lag: Any = 10
    seed: int = 0  # Never left to chance: replay must draw the same numbers.
    block: int | None = None
    method: str | None = None
    particles: int | None = None
    interval: float | Literal[False] | None = None
    paths: int | None = None
    max_lag: int | None = None
    filter: str | None = None
    resampling: str | None = None
    resample_below: float | None = None
    moves: int | None = None
    summation: str | None = None
    tolerance: float | None = None
    learn: Any = None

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


class PipelineConfig(SmootherOptions, PayloadFormat, StreamConfig):
    model: str | None = None
    params: dict[str, Any] = Field(default_factory=dict)
    reorder: Seconds = 0
    layout: Layout = "rows"
    filtered: bool = True
    retain: bool = False
    predict: int = Field(0, ge=0, le=1000)
    export: list[str] = Field(default_factory=list)
    discovery: bool = False
    unit: str | None = None
    device_class: str | None = None

    @model_validator(mode="after")
    def _check_discovery(self) -> Self:
        if self.discovery and self.encoding != "json":
            if "encoding" in self.model_fields_set:
                raise ValueError('Home Assistant reads only JSON; set encoding = "json"')
            self.encoding = "json"
        return self


# What a pipeline may do with sound, by the value of its key `audio`.
AUDIO: dict[str, type[AudioConfig]] = {"beats": BeatsConfig, "denoise": DenoiseConfig}


def _pipeline(table: Any) -> PipelineConfig | AudioConfig | OnsetsConfig:
    if isinstance(table, dict) and "onsets" in table:
        return validate(OnsetsConfig, table)
    if not (isinstance(table, dict) and "audio" in table):
        return PipelineConfig.model_validate(table)
    if str(table["audio"]) not in AUDIO:
        raise ValueError(f"audio is {table['audio']!r}; it must be one of {', '.join(AUDIO)}")
    return validate(AUDIO[table["audio"]], table)


class Config(Section):
    broker: Broker = Field({}, validate_default=True)
    http: Http = Http()
    state: State = Field({}, validate_default=True)
    limits: Limits = Limits()
    topics: Topics = Topics()
    log: Log = Log()
    pipelines: dict[
        str, Annotated[PipelineConfig | AudioConfig | OnsetsConfig, PlainValidator(_pipeline)]
    ]
    _folder: Path = PrivateAttr(Path())
    _path: Path = PrivateAttr(Path("CONFIG"))

    @field_validator("pipelines")
    @classmethod
    def _check_any(cls, pipelines: dict[str, Any]) -> dict[str, Any]:
        if not pipelines:
            raise ValueError("there are none; add a table such as [pipelines.climate]")
        return pipelines

    def model_post_init(self, context: Any) -> None:
        self._folder = (context or {}).get("folder", Path())

    @property
    def folder(self) -> Path:
        """Where the file is. Paths in it, and users' models, are looked for there."""
        return self._folder

    @property
    def path(self) -> Path:
        """The file as the user named it, for messages."""
        return self._path

    def default_status(self, name: str) -> None:
        """Home Assistant needs a status topic, so discovery brings one."""
        announces = any(getattr(p, "discovery", False) for p in self.pipelines.values())
        if announces and not self.topics.status:
            self.topics.status = f"streamsmc/{name}/status"


def load(path: str | Path) -> Config:
    """Read a config file and apply the environment's overrides. ValueError names each bad key."""
    path = Path(path)
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        table = tomllib.loads(text)
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    config = validate(Config, overridden(table), path.absolute().parent)
    config._path = path
    return config
