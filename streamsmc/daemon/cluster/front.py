"""The driver's HTTP routes: one address for all the shards, wherever each is just now."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence

from aiohttp import web
from prometheus_client import Metric
from prometheus_client.parser import text_string_to_metric_families

from streamsmc.daemon.cluster.member import Answer
from streamsmc.daemon.monitoring.serving import monitored

_ABSENT = """\
# HELP streamsmc_ready 1 while /readyz succeeds.
# TYPE streamsmc_ready gauge
streamsmc_ready 0
"""


class _Merged:
    """The series of each shard's page under a `shard` label. For one that is away, it says so."""

    def __init__(self, answers: Sequence[Answer | None]) -> None:
        self._pages = [a.body.decode() if a and a.status == 200 else _ABSENT for a in answers]

    def collect(self) -> Iterable[Metric]:
        merged: dict[str, Metric] = {}
        for number, page in enumerate(self._pages):
            for family in text_string_to_metric_families(page):
                for sample in family.samples:
                    sample.labels["shard"] = str(number)
                if merged.setdefault(family.name, family) is not family:
                    merged[family.name].samples += family.samples
        return merged.values()


class Front:
    def __init__(
        self,
        count: int,
        obstacles: Callable[[], list[str]],
        fetch: Callable[[int, str], Awaitable[Answer | None]],
    ) -> None:
        self._numbers, self._obstacles, self._fetch = range(count), obstacles, fetch

    def application(self) -> web.Application:
        app = monitored(self._collector, self._obstacles)
        app.router.add_get("/", self._index)
        app.router.add_get(r"/shards/{number:\d{1,9}}/{path:.*}", self._forward)
        return app

    async def _index(self, _: web.Request) -> web.Response:
        links = "".join(f'<li><a href="shards/{n}/">Shard {n}</a></li>' for n in self._numbers)
        page = f"<!doctype html><title>streamsmc</title><h1>streamsmc</h1><ul>{links}</ul>"
        return web.Response(text=page, content_type="text/html")

    async def _collector(self) -> _Merged:
        return _Merged(await asyncio.gather(*(self._fetch(n, "metrics") for n in self._numbers)))

    async def _forward(self, request: web.Request) -> web.Response:
        number = int(request.match_info["number"])
        if number not in self._numbers:
            raise web.HTTPNotFound
        answer = await self._fetch(number, request.raw_path.split("/", 3)[3])
        if answer is None:
            return web.Response(text=f"shard {number} does not answer\n", status=503)
        return web.Response(status=answer.status, body=answer.body, headers=answer.headers)
