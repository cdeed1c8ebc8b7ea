"""SIGHUP: the config file is read again, and takes effect only if all of it is right."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from streamsmc.daemon.assembly import in_background
from streamsmc.daemon.config import Config, load
from streamsmc.daemon.logs import log
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Pipeline

_POLL_SECONDS = 0.05

Apply = Callable[[Config, list[Pipeline]], Awaitable[None]]  # It raises if it changes nothing.


class Reloader:
    """`asked` is set by the signal's handler, which may run before there is an event loop."""

    def __init__(self, config: Config, asked: threading.Event) -> None:
        self._config, self._asked = config, asked
        self._code: dict[str, bytes] = {}  # Of users' modules, as they were imported.

    async def run(self, apply: Apply) -> None:
        """Until it is cancelled. The running config's models have been imported."""
        self._note_code(self._config)
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if not self._asked.is_set():
                continue
            self._asked.clear()
            try:
                config = load(self._config.path)
                await apply(config, await in_background(partial(self._prepare, config)))
            except Exception as error:  # A user's model may raise anything.
                log.error("the config is not reloaded, and the daemon goes on as it was: %s", error)
            else:
                log.setLevel(config.log.level.upper())
                log.info("reloaded %s", config.path)

    def _prepare(self, config: Config) -> list[Pipeline]:
        """Compiled, so that estimates wait for nothing."""
        old, new = _fixed(self._config), _fixed(config)
        if changed := [key for key in old if old[key] != new[key]]:
            raise ValueError(f"a change of {changed[0]} needs a restart")
        try:
            pipelines = kinds.build(config)
        finally:
            edited = self._note_code(config)
        if edited:
            raise ValueError(f"a change to the code in {edited[0]} needs a restart")
        for each in pipelines:
            each.compile()
        return pipelines

    def _note_code(self, config: Config) -> list[str]:
        """The files of its models that have been edited since they were imported."""
        edited = []
        for pipeline in config.pipelines.values():
            module, colon, _ = (getattr(pipeline, "model", None) or "").partition(":")
            if colon and (file := getattr(sys.modules.get(module), "__file__", None)):
                with contextlib.suppress(OSError):
                    code = Path(file).read_bytes()
                    edited += [file] * (self._code.setdefault(file, code) != code)
        return edited


def _fixed(config: Config) -> dict[str, object]:
    """The keys that a running daemon cannot change."""
    keys = {f"broker.{name}": value for name, value in config.broker}
    keys |= {"http.listen": config.http.listen, "log.format": config.log.format}
    return keys | {"state.directory": config.state.directory}
