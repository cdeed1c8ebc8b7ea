"""The keys that every kind of pipeline has."""

from typing import Any, Literal

from pydantic import PrivateAttr, field_validator

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.settings import Seconds, Section
from streamsmc.formats.messages import Encoding


class StreamConfig(Section):
    subscribe: str
    """A topic filter, with `+` and `#`. Each topic that matches is a stream."""
    publish: str = "smooth/{stream}"
    """The topic under which output goes. `{1}`, `{2}`... stand for the wildcards and `{topic}` for
    the whole topic. `{key}` and `{field}` are appended if they are in use but left out. `{stream}`
    is the topic, key and field, joined by `/`."""
    timeout: Seconds | Literal["auto", "never"] = "auto"
    """The silence after which pending estimates are made final. `auto` waits five times the
    stream's longest recent silence, and at least a minute; or an hour, until the stream has sent
    two messages since the daemon started."""
    encoding: Encoding = "msgpack"
    """Of the messages that go out."""
    _written: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def filters(self) -> list[str]:
        """All that the pipeline subscribes to."""
        return [self.subscribe]

    @property
    def written(self) -> dict[str, Any]:
        """The table as the user gave it. The state keeps it, for when the config changes."""
        return self._written

    @field_validator("subscribe")
    @classmethod
    def _check_filter(cls, text: str) -> str:
        topics.Filter(text)
        return text
