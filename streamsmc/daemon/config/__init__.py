"""The config file: read, checked and typed. It depends on no other part of the daemon."""

from streamsmc.daemon.config.file import (
    AUDIO,
    Config,
    Http,
    Limits,
    Topics,
    load,
)
from streamsmc.daemon.config.readings import PipelineConfig
from streamsmc.daemon.config.sound import OnsetsConfig

__all__ = ["AUDIO", "Config", "Http", "Limits", "OnsetsConfig", "PipelineConfig", "Topics", "load"]
