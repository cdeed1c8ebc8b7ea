"""One series of readings, or several, as the steps of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.steps import series_steps
from streamsmc.learning.kinds import filter_for, is_plain
from streamsmc.modeling.outline import outline


def read_recordings(model: Any, ys: Any, times: Any, inputs: Any) -> tuple[list[np.ndarray], Any]:
    """The steps of each series that has any, and all their readings in one array."""
    shapes = (
        outline(model) if is_plain(model) else filter_for(model, Options(lag=0, particles=2), 0)
    )
    size, has_scans = shapes.observation_size, getattr(shapes, "detection_size", 0)
    if not _is_several(ys, size) or (has_scans and not isinstance(ys, Mapping)):
        found = [series_steps(model, shapes, () if ys is None else ys, times, inputs)]
        return found, found[0][:, -size:]
    labels, found = list(ys) if isinstance(ys, Mapping) else list(range(len(ys))), []
    clocks, drives = _each("times", times, labels), _each("inputs", inputs, labels)
    for label, *given in zip(labels, clocks, drives, strict=True):
        try:
            found.append(series_steps(model, shapes, ys[label], *given))
        except ValueError as error:
            raise ValueError(f"series {label!r}: {error}") from None
    return [steps for steps in found if len(steps)] or found[:1], np.vstack(found)[:, -size:]


def _is_several(ys: Any, size: int) -> bool:
    """A mapping is. So is a list of what cannot be single readings, unless it is like a table."""
    if isinstance(ys, Mapping):
        return len(ys) > 0
    if not isinstance(ys, list | tuple) or not ys or not all(map(_is_sequence, ys)):
        return False
    if size > 1:
        return any(np.ndim(item) == 2 if hasattr(item, "shape") else _nests(item) for item in ys)
    lengths = {len(item) for item in ys}
    is_table = len(lengths) == 1 and len(ys) > max(lengths) and isinstance(ys[0], list | tuple)
    return max(lengths) > 1 and not is_table


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0


def _nests(item: Any) -> bool:
    return any(map(_is_sequence, item))


def _each(name: str, given: Any, labels: list[Any]) -> list[Any]:
    if given is None:
        return [None] * len(labels)
    if isinstance(given, Mapping) and all(label in given for label in labels):
        return [given[label] for label in labels]
    listed = isinstance(given, list | tuple) and len(given) == len(labels)
    if listed and all(item is None or hasattr(item, "__len__") for item in given):
        return list(given)
    raise ValueError(
        f"ys holds {len(labels)} series, so {name} must hold those of each, as ys does"
    )
