"""The topics that feed a pipeline's streams together, and where each one's numbers go in a row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamsmc import Smoother
from streamsmc.daemon.config import PipelineConfig
from streamsmc.daemon.config.topics import Filter
from streamsmc.daemon.pipelines.readings.joining import Join
from streamsmc.formats.payloads import PayloadFormat, Readings, decode


@dataclass(frozen=True)
class Source:
    """It gives the columns `reading` of a row, which may be none, and those of its `inputs`."""

    number: int
    filter: Filter
    spec: PayloadFormat
    reading: slice
    inputs: dict[str, int]
    width: int

    def read(self, payload: bytes, arrival: float) -> list[tuple[Readings, np.ndarray]]:
        """What it holds for each stream, with the rows."""
        size, found = self.reading.stop - self.reading.start, []
        for readings in decode(self.spec, payload, arrival, size or len(self.inputs)):
            rows = np.full((len(readings.times), self.width), np.nan)
            if size:
                rows[:, self.reading] = readings.values
                for name, values in readings.inputs.items():
                    rows[:, self.inputs[name]] = values
            else:
                rows[:, list(self.inputs.values())] = readings.values
            rows[:, -1] = self.number
            found.append((readings, rows))
        return found

    def home(self, topic: str, subscribe: str) -> str | None:
        """The pipeline's own topic whose wildcards stand for the same, if this one is ours."""
        if (found := self.filter.match(topic)) is None:
            return None
        if subscribe.endswith("/#") and not found[-1]:
            subscribe = subscribe.removesuffix("/#")
        levels = iter(found)
        return re.sub("[+#]", lambda _: next(levels), subscribe)


def arrange(config: PipelineConfig, probe: Smoother, where: str) -> tuple[list[Source], Join]:
    """The pipeline's own topic comes first. ValueError if they do not add up to the model's."""
    specs = {where: config} | {f"{where}.sources.{n}": each for n, each in config.sources.items()}
    size, names = probe.observation_size, probe.input_names
    for key, spec in specs.items():
        if unknown := [name for name in spec.inputs if name not in names]:
            takes = ", ".join(names) or "none"
            raise ValueError(f"{key}.inputs.{unknown[0]} is not an input; the model takes {takes}")
    needs_inputs = not getattr(probe.model, "inputs_optional", False)
    absent = [name for name in names if all(name not in each.inputs for each in specs.values())]
    if absent and needs_inputs:
        raise ValueError(f"{where}.inputs, or a source's, must give the path for {absent[0]}")

    readers = {k: v for k, v in specs.items() if v is config or v.value or not v.inputs}
    parts = _parts(readers, size, where)
    sources, apart = [], set()
    for number, (key, spec) in enumerate(specs.items()):
        inputs = {name: size + names.index(name) for name in spec.inputs}
        form = spec if key in readers else _for_inputs(spec)
        apart |= set() if key in readers else set(inputs)
        part, width = parts.get(key, slice(0, 0)), size + len(names) + 1
        sources.append(Source(number, Filter(spec.subscribe), form, part, inputs, width))
    return sources, Join(size, tuple(needs_inputs or n in apart for n in names), needs_inputs)


def _parts(readers: Mapping[str, PayloadFormat], size: int, where: str) -> dict[str, slice]:
    """Each gives the next components of the reading, if they add up to it, or else all of them."""
    counts = {k: len(v.value) if isinstance(v.value, list) else 0 for k, v in readers.items()}
    if sum(count or 1 for count in counts.values()) == size:
        stops = np.cumsum([count or 1 for count in counts.values()]).tolist()
        return dict(zip(counts, map(slice, [0, *stops], stops), strict=False))
    if all(count in (0, size) for count in counts.values()):
        return dict.fromkeys(counts, slice(0, size))
    given = " + ".join(str(count or 1) for count in counts.values())
    raise ValueError(
        f"{where}: value and the sources' values give {given} numbers; the model observes {size}, "
        "so they must add up to that, or each give them all"
    )


def _for_inputs(spec: PayloadFormat) -> PayloadFormat:
    """Its inputs are read as a reading would be, so the path `value` takes a bare number too."""
    paths = list(spec.inputs.values())
    is_bare = paths == ["value"] and spec.format not in ("senml", "influx")
    return spec.model_copy(update={"value": None if is_bare else paths, "inputs": {}})
