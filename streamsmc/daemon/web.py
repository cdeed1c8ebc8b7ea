"""The HTTP routes. All of them only read; those under /page are the live page's own business."""

import asyncio
import contextlib
import heapq
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import orjson
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from streamsmc.daemon.config import Http
from streamsmc.daemon.logs import log
from streamsmc.daemon.stream import Stream, Streams

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_LISTED = 200


class Site:
    """`wake` gives a stream a turn, in which it works out its pending estimates for a viewer."""

    def __init__(
        self,
        registry: CollectorRegistry,
        obstacles: Callable[[], list[str]],
        streams: Streams,
        wake: Callable[[Stream], None],
    ) -> None:
        self._registry, self._obstacles = registry, obstacles
        self._streams, self._wake = streams, wake
        self._files = {p.name: p.read_bytes() for p in _PAGE.iterdir() if p.suffix in _TYPES}

    @contextlib.asynccontextmanager
    async def serve(self, http: Http) -> AsyncIterator[None]:
        app = web.Application()
        for route, handler in {
            "/metrics": self._metrics,
            "/healthz": self._health,
            "/readyz": self._readiness,
            "/": self._file,
            "/page/streams": self._list,
            r"/page/streams/{id:\d{1,18}}": self._view,
            "/page/{name}": self._file,
        }.items():
            app.router.add_get(route, handler)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, *http.address).start()
            except OSError as error:
                raise OSError(f"cannot serve http.listen {http.listen}: {error.strerror}") from None
            log.info("the live page, metrics and health checks are at http://%s/", http.listen)
            yield
        finally:
            await runner.cleanup()

    async def _metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, self._registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        found = self._obstacles()
        return web.Response(text="\n".join(found or ["ready"]) + "\n", status=503 if found else 200)

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._files[name], content_type=kind, headers=_HEADERS)

    async def _list(self, request: web.Request) -> web.Response:
        text = request.query.get("find", "").lower()
        found = [stream for stream in self._streams if text in stream.name.lower()]
        listed = [
            {"id": s.id, "name": s.name, "pipeline": s.pipeline.name, "parked": s.runner is None}
            for s in heapq.nsmallest(_LISTED, found, key=lambda stream: stream.name)
        ]
        return _json({"obstacles": self._obstacles(), "total": len(found), "streams": listed})

    async def _view(self, request: web.Request) -> web.Response:
        wanted = int(request.match_info["id"])
        stream = next((stream for stream in self._streams if stream.id == wanted), None)
        if stream is None or stream.runner is None:
            return _json({"name": stream.name if stream else "No such stream"})
        recent = stream.runner.recent
        was_watched, view = recent.watched, recent.view()
        if not was_watched:
            self._wake(stream)
        return _json({"name": stream.name, **view})


def _json(value: Any) -> web.Response:
    return web.Response(body=orjson.dumps(value), content_type="application/json", headers=_HEADERS)
