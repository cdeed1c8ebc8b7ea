"""What every section of the config shares: durations, paths, overrides and error texts."""

import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from streamsmc.core.durations import parse_duration

_PREFIX = "STREAMSMC_"

_Model = TypeVar("_Model", bound=BaseModel)


class Section(BaseModel):
    """A table of the config file. The text under each key is what `streamsmc keys` prints."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


def _to_seconds(duration: Any) -> Any:
    if isinstance(duration, str) and not duration.replace(".", "", 1).isdecimal():
        return parse_duration(duration).total_seconds()
    return duration


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {}).get("folder", Path()) / path.expanduser()


Seconds = Annotated[float, BeforeValidator(_to_seconds), Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Location = Annotated[Path, AfterValidator(_beside_config)]


def overridden(table: dict[str, Any]) -> dict[str, Any]:
    """Apply variables such as STREAMSMC_BROKER__URL, which stands for `broker.url`."""
    for name, text in sorted(os.environ.items()):
        if not name.startswith(_PREFIX) or "__" not in name:
            continue
        *parents, key = name.removeprefix(_PREFIX).split("__")
        node = table
        for parent in parents:
            node = node.setdefault(_spelling(parent, node), {})
            if not isinstance(node, dict):
                raise ValueError(f"{name} names no config key: {parent.lower()} is not a table")
        # A password or a user name stays text, even if it looks like a number.
        node[_spelling(key, node)] = text if parents == ["BROKER"] else _typed(text)
    return table


def _spelling(name: str, table: dict[str, Any]) -> str:
    return next((key for key in table if key.upper().replace("-", "_") == name), name.lower())


def _typed(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def validate(kind: type[_Model], table: Any, folder: Path = Path()) -> _Model:
    """`table` as a `kind`, or a ValueError with a line for each key that is wrong."""
    try:
        return kind.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        # A key that takes several types fails once for each of them.
        lines = dict(reversed([_explain(kind, problem) for problem in error.errors()]))
        raise ValueError("\n".join(reversed(lines.values()))) from None


def _explain(kind: type[BaseModel], problem: Any) -> tuple[str, str]:
    path, known = _follow(kind, problem["loc"])
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(path[-1], known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(known)}"
        return key, f"{key} is not a key; {hint}"
    if problem["type"] == "missing":
        return key, f"{key} is missing"
    if problem["type"] == "value_error":
        return key, f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    shown = "wrong" if path[-1] in ("password", "url", "broker") else repr(problem["input"])
    reason = re.sub(r"^\w+ should", "it must", problem["msg"])
    reason = re.sub(r"greater than or equal to (\S+)", r"\1 or more", reason)
    reason = re.sub(r"a valid dictionary.*", "a table", reason)
    return key, f"{key} is {shown}; {reason}"


def _follow(kind: Any, location: tuple[Any, ...]) -> tuple[list[str], list[str]]:
    """The keys that lead to a problem, and those that are allowed beside the last."""
    path: list[str] = []
    known: list[str] = []
    for part in location:
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            known = list(kind.model_fields)
            kind = kind.model_fields[part].annotation if part in known else None
        elif getattr(kind, "__origin__", None) is dict:
            kind = get_args(kind)[1]
            while get_args(kind):  # Of several kinds of table, the others explain themselves.
                kind = get_args(kind)[0]
        else:
            break
        path.append(str(part))
    return path, known
