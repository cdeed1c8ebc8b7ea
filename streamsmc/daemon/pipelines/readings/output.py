"""The messages that a stream's progress turns into."""

import dataclasses
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsmc import Smoother
from streamsmc.core.estimates import Estimates
from streamsmc.daemon.config import Topics
from streamsmc.daemon.pipelines.base import Letter, Progress
from streamsmc.daemon.pipelines.readings import discovery
from streamsmc.daemon.pipelines.readings.estimator import ReadingsEstimator
from streamsmc.formats import messages

if TYPE_CHECKING:
    from streamsmc.daemon.pipelines.readings.pipeline import ReadingsPipeline

_MAX_ROWS = 1024  # Estimates in one message, which keeps it under a broker's size limit.


class ReadingsOutput:
    """Writes the letters of one stream while it is in memory."""

    def __init__(
        self, pipeline: "ReadingsPipeline", name: str, prefix: str, topics: Topics
    ) -> None:
        self._pipeline, self._name, self._prefix, self._topics = pipeline, name, prefix, topics
        self._announced = not pipeline.config.discovery
        self._parameters: dict[str, Any] | None = None

    def write(
        self, progress: Progress, estimator: ReadingsEstimator
    ) -> tuple[list[Letter], Counter[str]]:
        config, moved = self._pipeline.config, bool(progress.readings)
        letters = self._announcements() if moved and not self._announced else []
        kinds = {"filtered": progress.filtered, "smoothed": progress.smoothed}
        if moved and config.predict:
            try:
                kinds["predicted"] = [estimator.predict(config.predict)]
            except Exception as error:
                progress.failure = f"{type(error).__name__}: {error}"
        counts: Counter[str] = Counter()
        for kind, parts in kinds.items():
            for estimates in parts:
                letters += self._encode(kind, estimates)
                counts[kind] += len(estimates)
        if moved and config.learn:
            letters += self._learnt(estimator.smoother, progress.readings[-1][0][-1])
        return letters, counts

    def _encode(self, kind: str, estimates: Estimates) -> list[Letter]:
        config, count = self._pipeline.config, len(estimates)
        parts = [estimates]
        if count > _MAX_ROWS:
            parts = [estimates[at : at + _MAX_ROWS] for at in range(0, count, _MAX_ROWS)]
        return [
            Letter(f"{self._prefix}/{kind}", payload, config.retain)
            for part in parts
            for payload in messages.encode(
                self._name, part, encoding=config.encoding, layout=config.layout
            )
        ]

    def _learnt(self, smoother: Smoother, time: float) -> list[Letter]:
        parameters = dataclasses.asdict(smoother.model)
        found = {name: np.asarray(value).tolist() for name, value in parameters.items()}
        if found == self._parameters:
            return []
        self._parameters = found
        message = {
            "version": messages.VERSION,
            "stream": self._name,
            "index": smoother.count - 1,
            "time": float(time),
            "parameters": found,
        }
        config = self._pipeline.config
        payload = messages.pack(message, config.encoding)
        return [Letter(f"{self._prefix}/parameters", payload, config.retain)]

    def _announcements(self) -> list[Letter]:
        self._announced = True
        config = self._pipeline.config
        found = discovery.announce(
            self._name,
            self._pipeline.names,
            state_topic=f"{self._prefix}/smoothed",
            availability_topic=self._topics.status or "",
            prefix=self._topics.discovery,
            layout=config.layout,
            unit=config.unit,
            device_class=config.device_class,
        )
        return [Letter(topic, payload, retain=True) for topic, payload in found]
