"""Which kind of pipeline each table of a config makes."""

import sys

from streamsmc.daemon.audio import AudioPipeline
from streamsmc.daemon.audio_config import AudioConfig
from streamsmc.daemon.config import Config
from streamsmc.daemon.pipeline import Pipeline
from streamsmc.daemon.readings import ReadingsPipeline


def build(config: Config) -> list[Pipeline]:
    """Every pipeline of a config, not yet compiled."""
    if str(config.folder) not in sys.path:
        sys.path.append(str(config.folder))
    return [
        AudioPipeline(name, found)
        if isinstance(found, AudioConfig)
        else ReadingsPipeline(name, found, config.limits)
        for name, found in config.pipelines.items()
    ]
