"""Mistakes in a model, reported by method and line."""

import inspect
import linecache
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = {_PACKAGE, Path(numba.__file__).parent, Path(np.__file__).parent}


class ModelError(ValueError):
    """A model cannot be run as it is written, or not by the method asked for."""

    __module__ = "streamsmc"


def mistake(method: Callable, problem: str, place: tuple[str, int] | None = None) -> ModelError:
    """An error that names the method and a line: the one at `place`, or else its last."""
    code = inspect.unwrap(method).__code__
    file, line = place or (code.co_filename, max(line or 0 for *_, line in code.co_lines()))
    source = linecache.getline(file, line).strip()
    text = f"{method.__qualname__} ({Path(file).name}, line {line}): {problem}"
    return ModelError(f"{text}\n    {source}" if source else text)


def from_exception(method: Callable, error: Exception) -> ModelError:
    """Report what a method raised in plain Python, at the deepest line that the user wrote."""
    frames = traceback.extract_tb(error.__traceback__)
    places = [(frame.filename, frame.lineno or 0) for frame in frames if _is_users(frame.filename)]
    kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
    return mistake(method, f"{kind}{error}", places[-1] if places else None)


def from_compiler(method: Callable, error: Any) -> ModelError:
    """Cut Numba's report down to its innermost cause."""
    report = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    cause = re.split(r"Failed in nopython mode pipeline \(step: [^)]*\)", report)[-1]
    found = re.findall(r'File "([^"]+)", line (\d+)', cause)
    places = [(file, int(line)) for file, line in found if _is_users(file)]
    reason = cause.strip().splitlines()[0]
    if "nify" in reason:
        reason = "every branch must give the same kind of value, or the same kind of distribution"
    elif call := re.search(r"No implementation of function.*\s+>>> (.*)", cause):
        specific = re.search(r"raised a specific error:\s+TypingError: (.*)", cause)
        reason = specific[1] if specific else f"{call[1]} is not available in a model"
    reason = re.sub(r"\[[\da-f]{16}\]", "", reason)  # the digest in a record type's name
    return mistake(method, f"cannot be compiled: {reason}", places[0] if places else None)


def _is_users(file: str) -> bool:
    folders = set(Path(file).absolute().parents)
    return _PACKAGE / "models" in folders or not (folders & _LIBRARIES or file == "<string>")
