"""The config file, and its tables other than the broker's and the pipelines'."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    field_validator,
)

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.readings import PipelineConfig
from streamsmc.daemon.config.settings import Count, Location, Seconds, Section, overridden, validate
from streamsmc.daemon.config.sound import AudioConfig, BeatsConfig, DenoiseConfig, OnsetsConfig

_Topic = Annotated[str, AfterValidator(topics.check)]


class Http(Section):
    listen: str = "127.0.0.1:9464"
    """For the live page, `/metrics`, `/healthz` and `/readyz`. A port alone means loopback. There
    is no authentication."""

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
    """Holds the journal and snapshots. Use a local disk, or for shards one that all nodes share."""
    snapshot_every: Count = 1000
    """Messages of a stream between its snapshots. In large batches, 64 readings count as a message.
    Among many streams snapshots come sooner."""
    park_after: Seconds = 3600
    """The silence after which a stream leaves memory."""
    forget_after: Seconds | None = Field(None, ge=1)
    """The silence after which a stream is deleted; by default never. Only time in which the daemon
    listens, with this key set, counts."""


class Limits(Section):
    payload_bytes: Count = 4 * 2**20
    """The size of one message."""
    streams: Count = 100_000
    """Streams, parked ones included."""
    active_streams: Count | None = None
    """Streams in memory; by default as many as fit in half of it, and at least 5,000."""
    backlog: Count = 1_000_000
    """Readings in the journal that are not yet estimated."""
    particle_steps: Count = 20_000_000
    """A pipeline's particles times (lag + block)."""
    threads: Count | None = None
    """Threads that estimate; by default one a core, from 2 to 8."""


class Topics(Section):
    status: _Topic | None = None
    """Retains `online` or `offline`, the latter by last will. By default there is none, or with
    `discovery` it is `streamsmc/<client_id>/status`."""
    dead_letter: _Topic | None = None
    """Gets each rejected message, with the reason."""
    discovery: _Topic = "homeassistant"
    """Home Assistant's discovery prefix."""


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least serious lines to print."""
    format: Literal["text", "json"] = "text"
    """JSON is an object a line, with `time`, `level`, `message`, and `reason` for a rejection."""


# What a pipeline may do with sound, by the value of its key `audio`.
AUDIO: dict[str, type[AudioConfig]] = {"beats": BeatsConfig, "denoise": DenoiseConfig}


def _pipeline(table: Any) -> PipelineConfig | AudioConfig | OnsetsConfig:
    config = _of_its_kind(table)
    config._written = table
    return config


def _of_its_kind(table: Any) -> PipelineConfig | AudioConfig | OnsetsConfig:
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

    @property
    def filters(self) -> list[str]:
        """What to subscribe to, which is no more than the pipelines ask for."""
        return topics.fewest(text for each in self.pipelines.values() for text in each.filters)

    @property
    def announces(self) -> bool:
        """Whether any pipeline's streams are announced to Home Assistant."""
        return any(getattr(each, "discovery", False) for each in self.pipelines.values())

    def default_status(self, name: str) -> None:
        """Home Assistant needs a status topic, so discovery brings one."""
        if self.announces and not self.topics.status:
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
