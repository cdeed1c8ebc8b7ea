"""The keys that every kind of pipeline has."""

from typing import Any, Literal

from pydantic import PrivateAttr, field_validator

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.settings import Seconds, Section
from streamsmc.formats.messages import Encoding


class StreamConfig(Section):
    subscribe: str
    publish: str = "smooth/{stream}"
    timeout: Seconds | Literal["auto", "never"] = "auto"
    encoding: Encoding = "msgpack"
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
