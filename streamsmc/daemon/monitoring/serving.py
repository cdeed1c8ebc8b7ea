"""What a daemon and a driver of shards both serve over HTTP, and how."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.registry import Collector

from streamsmc.daemon.config import Http


def monitored(
    collector: Callable[[], Awaitable[Collector]], obstacles: Callable[[], list[str]]
) -> web.Application:
    """An application with the routes for metrics and health checks."""

    async def metrics(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, await collector())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        found = obstacles()
        return web.Response(text="\n".join(found or ["ready"]) + "\n", status=503 if found else 200)

    app = web.Application()
    for route, handler in {"/metrics": metrics, "/healthz": health, "/readyz": readiness}.items():
        app.router.add_get(route, handler)
    return app


@contextlib.asynccontextmanager
async def serving(app: web.Application, http: Http) -> AsyncIterator[int]:
    """Gives the port, which the system chooses if `http` names port 0."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *http.address).start()
        except OSError as error:
            raise OSError(f"cannot serve http.listen {http.listen}: {error.strerror}") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()
