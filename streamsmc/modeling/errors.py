"""Mistakes in a model, reported by method and line."""

import inspect
import linecache
import re
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = {_PACKAGE, Path(numba.__file__).parent, Path(np.__file__).parent}
_PLAIN_PYTHON = "code that Numba cannot compile, such as SciPy's, runs under @smc.vectorized_model"


class ModelError(ValueError):
    """A model cannot be run as it is written, or not by the method asked for."""

    __module__ = "streamsmc"


class LoopFailure(ModelError):
    """What compiled code raises when a loop fails. It becomes the error that the loop `left`.

    An exception cannot cross the C call between them.
    """

    left = threading.local()

    def __init__(self) -> None:
        causes = "an index out of range, or an array of another length"
        usual = ModelError(f"the model raised an error while it ran, such as {causes}")
        raise vars(self.left).pop("error", usual)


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
    advice = f"; {_PLAIN_PYTHON}" if re.match(r"gives a \w+_frozen", str(error)) else ""
    return mistake(method, f"{kind}{error}{advice}", places[-1] if places else None)


def from_compiler(method: Callable, error: Any) -> ModelError:
    """Cut Numba's report down to its innermost cause."""
    report = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    cause = re.split(r"Failed in nopython mode pipeline \(step: [^)]*\)", report)[-1]
    found = re.findall(r'File "([^"]+)", line (\d+)', cause)
    places = [(file, int(line)) for file, line in found if _is_users(file)]
    reason = next(iter(cause.strip().splitlines()), "it uses something that Numba does not know")
    if "nify" in reason:
        reason = "every branch must give the same kind of value, or the same kind of distribution"
    elif call := re.search(r"No implementation of function.*\s+>>> (.*)", cause):
        specific = re.search(r"raised a specific error:\s+TypingError: (.*)", cause)
        reason = specific[1] if specific else f"{call[1]} is not available in a model"
    if "keyword argument 'axis'" in reason:
        reason = "this takes no axis here, but np.mean(matrix, axis=1) and its like do"
    reason = re.sub(r"\[[\da-f]{16}\]", "", reason)  # the digest in a record type's name
    reason = re.sub(r"\.? Raised from .*", "", reason)
    problem = f"cannot be compiled: {reason}; {_PLAIN_PYTHON}"
    return mistake(method, problem, places[0] if places else None)


def _is_users(file: str) -> bool:
    folders = set(Path(file).absolute().parents)
    in_library = folders & _LIBRARIES or any(folder.name == "scipy" for folder in folders)
    return _PACKAGE / "models" in folders or not (in_library or file == "<string>")
