"""The keys that every kind of pipeline has."""

from typing import Literal

from pydantic import field_validator

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.settings import Seconds, Section
from streamsmc.formats.messages import Encoding


class StreamConfig(Section):
    subscribe: str
    publish: str = "smooth/{stream}"
    timeout: Seconds | Literal["auto", "never"] = "auto"
    encoding: Encoding = "msgpack"

    @field_validator("subscribe")
    @classmethod
    def _check_filter(cls, text: str) -> str:
        topics.Filter(text)
        return text
