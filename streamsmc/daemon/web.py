"""The HTTP routes. All of them only read."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from streamsmc.daemon.config import Http
from streamsmc.daemon.logs import log


@contextlib.asynccontextmanager
async def serve(
    http: Http, registry: CollectorRegistry, obstacles: Callable[[], list[str]]
) -> AsyncIterator[None]:
    async def metrics(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        found = obstacles()
        return web.Response(text="\n".join(found or ["ready"]) + "\n", status=503 if found else 200)

    app = web.Application()
    app.add_routes([web.get(f"/{route.__name__}", route) for route in (metrics, healthz, readyz)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *http.address).start()
        except OSError as error:
            raise OSError(f"cannot serve http.listen {http.listen}: {error.strerror}") from None
        log.info("serving metrics and health checks at http://%s", http.listen)
        yield
    finally:
        await runner.cleanup()
