"""The disk cache of compiled code.

Numba's own notices only edits to the file that defines a function, so it would serve stale code
after an upgrade that changed an inlined helper. Here each entry is one file, written atomically
and named after everything that went into it. A cache that cannot be read or written costs time,
never an error.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (streamsmc[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def source_stamp(file: str) -> str:
    """A digest of a source file and of every module of this package that it reaches."""
    found: dict[Path, str] = {}
    waiting = [Path(file)]
    while waiting:
        path = waiting.pop()
        if path not in found:
            found[path], imported = _read(path)
            waiting += imported
    return digest(sorted(found.values()))


@cache
def _read(path: Path) -> tuple[str, list[Path]]:
    text = path.read_text(encoding="utf-8")
    candidates = []
    for module, names in _IMPORT.findall(text):
        base = _ROOT.joinpath(*module.split("."))
        candidates += [base.with_suffix(".py"), base / "__init__.py"]
        candidates += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return digest(text), [candidate for candidate in candidates if candidate.is_file()]


def open_cache(function: Callable, name: str, stamp: str, variant: str = "") -> Any:
    """A cache for `function`. Saving under a new `stamp` deletes the older entries of `name`."""
    try:
        return _Cache(function, name, stamp, variant)
    except RuntimeError:  # Numba found no folder that it may write to
        return caching.NullCache()


class _ChosenFolder(caching.UserProvidedCacheLocator):
    """NUMBA_CACHE_DIR. Numba would not even read it if it were read-only, as in an image."""

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_ChosenFolder, *caching.CacheImpl._locator_classes)


class _Cache(caching.FunctionCache):
    _impl_class = _Storage

    def __init__(self, function: Callable, name: str, stamp: str, variant: str) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), name, stamp)
        self._variant = variant

    def _index_key(self, signature: Any, codegen: Any) -> str:
        toolchain = codegen.magic_tuple(), numba.__version__, sys.version_info[:2]
        return digest(signature, self._variant, toolchain, numba.config.BOUNDSCHECK)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _Files:
    def __init__(self, folder: Path, name: str, stamp: str) -> None:
        self.folder, self.name, self.prefix = folder, name, f"{name}-{stamp}"

    def load(self, key: str) -> Any:
        try:
            return pickle.loads((self.folder / f"{self.prefix}-{key}.nbc").read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: str, compiled: Any) -> None:
        with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
            draft = Path(scratch, "draft")
            with draft.open("wb") as file:
                file.write(serialize.dumps(compiled))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / f"{self.prefix}-{key}.nbc")
        for entry in self.folder.glob(f"{self.name}-*.nbc"):
            if not entry.name.startswith(self.prefix):
                entry.unlink(missing_ok=True)
