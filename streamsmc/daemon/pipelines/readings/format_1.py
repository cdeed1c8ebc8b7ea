"""The settings of a stream that format 1 stored, when the config has changed with the upgrade.

That format kept only a digest of them. A snapshot names most of them; and a config that is one
edit away from the present one can be found by trying edits until the digest matches.
"""

from collections.abc import Iterator
from typing import Any

from streamsmc import models
from streamsmc.core import snapshots
from streamsmc.core.durations import parse_duration
from streamsmc.core.engine import FILTERS, METHODS, RESAMPLING
from streamsmc.daemon.config.readings import PipelineConfig, SmootherOptions
from streamsmc.daemon.journal.records import unseal
from streamsmc.daemon.pipelines.recipes import format_1_fingerprint
from streamsmc.models.registry import BUILT_IN

Table = dict[str, Any]

_CHOICES = {"method": METHODS, "filter": FILTERS, "resampling": RESAMPLING, "learn": [True]}
_WHOLE = ("lag", "block", "max_lag", "particles", "seed", "paths", "moves")
_PARAMETER = "parameter "


def fingerprint(config: PipelineConfig, field: str, source: str | None, keys: Table) -> str:
    """`keys` are the model, its `params`, `reorder`, and the options of `Smoother`, as written."""
    options = {k: v for k, v in keys.items() if k in SmootherOptions.model_fields}
    identity = [keys["model"], source, keys["params"], options, config.value, config.inputs]
    return format_1_fingerprint([*identity, keys["reorder"], config.fields.get(field)])


def keys_of(config: PipelineConfig, field: str) -> Table:
    model = {"model": config.model or models.DEFAULT, "params": config.field(field).params}
    return config.options() | model | {"reorder": config.reorder}


def find(config: PipelineConfig, field: str, source: str | None, wanted: str) -> Table | None:
    """The table that has this fingerprint, if one edit has made the present one of it."""
    for keys in _edits(keys_of(config, field)):
        if wanted == fingerprint(
            config, field, None if keys["model"] in BUILT_IN else source, keys
        ):
            return _table(config, keys)
    return None


def from_snapshot(config: PipelineConfig, field: str, data: bytes) -> Table:
    """The table as far as a snapshot tells it. ValueError if that is not one of readings."""
    try:
        identity = snapshots.read(unseal(data)["smoother"]).identity
    except (KeyError, TypeError):
        raise ValueError("it is not a snapshot of readings") from None
    keys = keys_of(config, field) | identity
    paths = {path: name for name, path in BUILT_IN.items()} | {config.model or "": config.model}
    known = [name for path, name in paths.items() if path.endswith(f":{identity['model']}")]
    keys["model"] = known[-1] if known else config.model or models.DEFAULT
    if known:
        named = {k: v for k, v in identity.items() if k.startswith(_PARAMETER)}
        keys["params"] = {k.removeprefix(_PARAMETER): v for k, v in named.items()}
    return _table(config, keys)


def _table(config: PipelineConfig, keys: Table) -> Table:
    own = {*SmootherOptions.model_fields, "model", "params", "reorder"}
    table = {
        k: v for k, v in config.written.items() if k not in own and k not in ("every", "sources")
    }
    table |= {"method": "backward"} | {k: v for k, v in keys.items() if k in own}
    if config.fields:
        table["fields"] = config.fields  # Format 1 knew of paths alone.
    if hasattr(table["lag"], "total_seconds"):
        table["lag"] = f"{table['lag'].total_seconds()}s"
    return table | ({"interval": False} if keys.get("interval", True) is None else {})


def _edits(keys: Table) -> Iterator[Table]:
    """Likely ones first. Numbers have up to two significant digits, or are small and whole."""
    rounded = [float(f"{digits}e{power}") for power in range(-8, 6) for digits in range(10, 100)]
    whole = sorted({*range(501), *(int(number) for number in rounded if number >= 1)})
    spans = [parse_duration(f"{n}{unit}") for unit in "smh" for n in range(1, 121)]
    params, bare = keys["params"], SmootherOptions().options()
    for name in keys.keys() - {"model", "params", "reorder"} - bare.keys():
        yield {k: v for k, v in keys.items() if k != name}
    values: dict[str, Any] = dict.fromkeys(_WHOLE, whole) | _CHOICES
    values["lag"] = [*whole, "auto", *spans]
    values["interval"] = [None, *(percent / 100 for percent in range(1, 100))]
    values["reorder"] = [0, 0.0, *rounded, *(span.total_seconds() for span in spans)]
    for name, choices in values.items():
        yield from (keys | {name: value} for value in choices)
    for name in {keys["model"], *BUILT_IN}:
        yield from (keys | {"model": name}, keys | {"model": name, "params": {}})
    for name in params:
        yield keys | {"params": {k: v for k, v in params.items() if k != name}}
        yield from (keys | {"params": params | {name: value}} for value in (*rounded, *whole))
