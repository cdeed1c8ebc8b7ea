"""What pipelines of sound and of onsets share: they publish events, one stream at a time."""

from typing import Any

import numpy as np
from pydantic import BaseModel

from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.pipelines.base import Outcome, Processor, Progress, Task
from streamsmc.daemon.pipelines.recipes import Recipe
from streamsmc.formats import messages


class EventProcessor(Processor):
    def write(self, task: Task, progress: Progress, outcome: Outcome) -> None:
        header = {"version": messages.VERSION, "stream": task.stream.name}
        events = [event for event in progress.events if not isinstance(event[1], np.ndarray)]
        outcome.messages += [
            OutgoingMessage(f"{task.stream.prefix}/{kind}", self._pack(header, content))
            for kind, content in events
        ]
        for kind, _ in events:
            outcome.tally.published[kind] += 1

    def _pack(self, header: dict[str, Any], content: Any) -> bytes:
        if isinstance(content, bytes):
            return content
        binary = any(isinstance(value, bytes) for value in content.values())  # JSON has no bytes.
        return messages.pack(
            header | content, "msgpack" if binary else self.pipeline.config.encoding
        )


def recipe_of(config: BaseModel, values: dict[str, Any]) -> Recipe:
    """Those of `values` that are keys of the config have their defaults there."""
    keys = type(config).model_fields
    optional = [name for name in values if name in keys and not keys[name].is_required()]
    return Recipe.of(values, {name: keys[name].default for name in optional})
