"""Which kind of pipeline each table of a config makes."""

import sys

from streamsmc.daemon.config import Config, PipelineConfig
from streamsmc.daemon.config.sound import AudioConfig, OnsetsConfig
from streamsmc.daemon.pipelines.audio.pipeline import AudioPipeline
from streamsmc.daemon.pipelines.base import Pipeline
from streamsmc.daemon.pipelines.onsets.pipeline import OnsetsPipeline
from streamsmc.daemon.pipelines.readings.pipeline import ReadingsPipeline


def build(config: Config) -> list[Pipeline]:
    """Every pipeline of a config, not yet compiled."""
    if str(config.folder) not in sys.path:
        sys.path.append(str(config.folder))
    return [_pipeline(name, found, config) for name, found in config.pipelines.items()]


def _pipeline(
    name: str, found: PipelineConfig | AudioConfig | OnsetsConfig, config: Config
) -> Pipeline:
    if isinstance(found, AudioConfig):
        return AudioPipeline(name, found)
    if isinstance(found, OnsetsConfig):
        return OnsetsPipeline(name, found)
    return ReadingsPipeline(name, found, config.limits, config.topics)
