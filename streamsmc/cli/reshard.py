"""streamsmc reshard"""

import asyncio
from pathlib import Path
from typing import get_args

import click

from streamsmc.daemon import config, logs
from streamsmc.daemon.cluster.layout import Split


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--shards",
    metavar="K",
    type=click.IntRange(min=0),
    required=True,
    help="How many shards; 0 for a daemon that runs without Ray.",
)
@click.option(
    "--split",
    type=click.Choice(get_args(Split)),
    help="How streams are dealt out. [default: as before, or hash]",
)
def reshard(path: Path, shards: int, split: Split | None) -> None:
    """Move a stopped daemon's state to another number of shards.

    Readings that wait at the broker move too. If this is cut short, nothing is lost: run it again.
    """
    settings = config.load(path)
    logs.configure(settings.log.level, settings.log.format)
    from streamsmc.daemon.cluster import moving

    layout = asyncio.run(moving.reshard(settings, shards, split))
    click.echo(f"the state in {settings.state.directory} is that of {layout}")
