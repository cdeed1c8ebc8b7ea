"""The HTTP routes. All of them only read; those under /page are the live page's own business."""

import asyncio
import contextlib
import heapq
from collections.abc import AsyncIterator, Callable, Container
from pathlib import Path
from typing import Any, NamedTuple

import orjson
from aiohttp import web
from prometheus_client import CollectorRegistry

from streamsmc.daemon.config import Http
from streamsmc.daemon.journal.store import Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.monitoring.live import Replicas
from streamsmc.daemon.monitoring.serving import monitored, serving
from streamsmc.daemon.pipelines.base import Stream
from streamsmc.daemon.pipelines.streams import Streams

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_LISTED = 200


class Sources(NamedTuple):
    """What the live page looks at."""

    streams: Streams
    store: Store
    active: Container[Stream]  # Those in memory.
    position_of: Callable[[Stream], int]  # The last of its journal entries that was estimated.


class Site:
    def __init__(
        self, registry: CollectorRegistry, obstacles: Callable[[], list[str]], sources: Sources
    ) -> None:
        self._registry, self._obstacles = registry, obstacles
        self.show(sources)
        self._files = {p.name: p.read_bytes() for p in _PAGE.iterdir() if p.suffix in _TYPES}

    def show(self, sources: Sources) -> None:
        self._sources, self._replicas = sources, Replicas(sources.store)

    def application(self) -> web.Application:
        app = monitored(self._collector, self._obstacles)
        for route, handler in {
            "/": self._file,
            "/page/streams": self._list,
            r"/page/streams/{id:\d{1,18}}": self._view,
            "/page/{name}": self._file,
        }.items():
            app.router.add_get(route, handler)
        return app

    @contextlib.asynccontextmanager
    async def serve(self, http: Http) -> AsyncIterator[None]:
        async with serving(self.application(), http) as port:
            host = http.listen.rpartition(":")[0]
            log.info("the live page, metrics and health checks are at http://%s:%d/", host, port)
            yield

    async def _collector(self) -> CollectorRegistry:
        return self._registry

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._files[name], content_type=kind, headers=_HEADERS)

    async def _list(self, request: web.Request) -> web.Response:
        total, first = await asyncio.to_thread(self._search, request.query.get("find", "").lower())
        listed = [
            {
                "id": s.id,
                "name": s.name,
                "pipeline": s.processor.pipeline.name,
                "parked": s not in self._sources.active,
            }
            for s in first
        ]
        return _json({"obstacles": self._obstacles(), "total": total, "streams": listed})

    def _search(self, text: str) -> tuple[int, list[Stream]]:
        found = [stream for stream in self._sources.streams if text in stream.name.lower()]
        return len(found), heapq.nsmallest(_LISTED, found, key=lambda stream: stream.name)

    async def _view(self, request: web.Request) -> web.Response:
        try:
            stream = self._sources.streams[int(request.match_info["id"])]
        except KeyError:
            return _json({"name": "No such stream"})
        view = await self._replicas.view(stream, self._sources.position_of(stream))
        return _json({"name": stream.name, **view})


def _json(value: Any) -> web.Response:
    body = orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    return web.Response(body=body, content_type="application/json", headers=_HEADERS)
