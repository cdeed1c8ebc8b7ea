"""Moves the state to another layout, beside the old one, which stays in force until the last step.

An attempt that is cut short leaves only leftovers. The next one, or the next start, removes them.
"""

import contextlib
import shutil
import sqlite3
from collections import defaultdict
from pathlib import Path

from streamsmc.daemon.cluster.handover import Keep, hand_over
from streamsmc.daemon.cluster.layout import Layout, Shard, Split, owner
from streamsmc.daemon.config import Config
from streamsmc.daemon.config.topics import MARKS
from streamsmc.daemon.intake.decoder import Batch, Decoder
from streamsmc.daemon.journal.locks import locked
from streamsmc.daemon.journal.store import DATABASE, Changes, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.connection import BrokerError, connect
from streamsmc.daemon.mqtt.subscriptions import FILTERS, HABIT, marker_of
from streamsmc.daemon.pipelines import kinds
from streamsmc.daemon.pipelines.base import Pipeline


async def reshard(config: Config, count: int, split: Split | None = None) -> Layout:
    """Lay the state out for `count` shards, or with 0 for a plain daemon."""
    directory = config.state.directory
    with locked(directory):
        layout = Layout.load(directory)
        split = split or layout.split
        if not layout.fits(config, count, split):
            layout.successor(config, count, split)  # Refuses a split that cannot be.
            try:
                await _sweep(config, layout)
                layout = await _move(config, layout, count, split)
            except (OSError, sqlite3.Error) as error:
                hint = f"the broker must be up, and let this user write and read {MARKS}; "
                raise OSError(
                    f"{error}\nNothing is lost: the state is still that of {layout}. To move it, "
                    f"{hint * isinstance(error, BrokerError)}run this again"
                ) from None
        await tidy(config, layout)
    return layout


async def tidy(config: Config, layout: Layout) -> None:
    """Remove the leftovers now if the broker allows. The caller has locked the directory."""
    try:
        await _sweep(config, layout)
    except OSError as error:
        log.warning("sessions that a move left behind stay until the next start: %s", error)


async def _sweep(config: Config, layout: Layout) -> None:
    directory = config.state.directory
    for shard in layout.leftovers:
        if not config.broker.embedded:
            async with connect(config.broker, session=shard.session, lasting=False):
                pass
        if shard.alone:
            for path in (*directory.glob(f"{DATABASE}*"), directory / "crash.log"):
                path.unlink(missing_ok=True)
        elif (directory / shard.folder).exists():
            shutil.rmtree(directory / shard.folder)
    if layout.leftovers:
        layout.leftovers = []
        layout.save(directory)


async def _move(config: Config, layout: Layout, count: int, split: Split) -> Layout:
    directory, pipelines = config.state.directory, kinds.build(config)
    with contextlib.ExitStack() as stack:
        old = _open(stack, directory, layout)
        if old and not layout.shards:
            layout.name = next(iter(old)).session
        planned = layout.successor(config, count, split)
        new = planned.shards or [Shard(session=planned.name)]
        layout.leftovers = list(new)
        layout.save(directory)

        if old and not config.broker.embedded:  # Which has forgotten its sessions.
            log.info("taking what the broker has queued")
            keepers = {s.session: _keeper(config, pipelines, s, store) for s, store in old.items()}
            await hand_over(
                config.broker, keepers, {s.session: s.subscriptions(config) for s in new}
            )
        _copy(config, list(old.values()), new)
        planned.leftovers = list(old)
        planned.save(directory)
    return planned


def _open(stack: contextlib.ExitStack, directory: Path, layout: Layout) -> dict[Shard, Store]:
    stores = {}
    for shard in layout.shards:
        stack.enter_context(locked(directory / shard.folder))
        stores[shard] = stack.enter_context(contextlib.closing(Store(directory / shard.folder)))
    if not layout.shards and (directory / DATABASE).exists():
        store = stack.enter_context(contextlib.closing(Store(directory)))
        stores[Shard(session=store.setting("client_id") or layout.name)] = store
    return stores


def _keeper(config: Config, pipelines: list[Pipeline], shard: Shard, store: Store) -> Keep:
    """Journals a session's messages as its daemon would have. They are estimated after the move."""
    decoder = Decoder(config, pipelines, store, Metrics(pipelines), shard.share(config).takes)
    decoder.resume(store)
    marker = marker_of(store)

    def keep(messages: list[IncomingMessage]) -> list[OutgoingMessage]:
        batch = Batch(marker.mark(messages))
        decoder.decode(batch)
        store.commit(batch.changes)
        return batch.dead_letters

    return keep


def _copy(config: Config, sources: list[Store], new: list[Shard]) -> None:
    shares: dict[tuple[Shard, Store], list[int]] = defaultdict(list)
    for source in sources:
        for saved in source.streams():
            shares[owner(new, saved.topic, saved.key), source].append(saved.id)
    for shard in new:
        with contextlib.closing(Store(config.state.directory / shard.folder)) as store:
            filters = "\n".join(shard.subscriptions(config))
            habit = next(filter(None, (source.setting(HABIT) for source in sources)), "")
            settings = {"client_id": shard.session, FILTERS: filters, HABIT: habit}
            store.commit(Changes(settings=settings))
            for source in sources:
                store.adopt(source, shares[shard, source])
            log.info("%d streams are in %s", len(store.streams()), store.directory)
