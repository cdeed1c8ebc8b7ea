"""streamsmc state"""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click
import orjson
from pydantic import TypeAdapter

from streamsmc.daemon import config
from streamsmc.daemon.config.settings import Seconds

_FILE = click.Path(dir_okay=False, path_type=Path)
_config = click.argument("path", metavar="CONFIG", type=_FILE)


def _duration(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else TypeAdapter(Seconds).validate_python(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a duration such as 90s, 12h or 30d") from None


def _choosing(command: Callable) -> Callable:
    for decorate in (
        click.option("--unused", is_flag=True, help="Only those that the config does not cover."),
        click.option(
            "--silent-for", metavar="AGE", callback=_duration, help="Only those silent so long."
        ),
        click.option("--pipeline", metavar="NAME", help="Only this pipeline's."),
        click.argument("names", metavar="[STREAM]...", nargs=-1),
        _config,
    ):
        command = decorate(command)
    return command


@click.group()
def state() -> None:
    """Look at, change, back up and restore a daemon's streams.

    All but restore also work while the daemon runs. Run them as its user, on its machine. A STREAM
    is a name as `list` prints it, or a filter such as 'home/+/climate/#'.
    """


@state.command("list")
@_choosing
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object a line.")
def list_streams(path: Path, as_json: bool, **choice: Any) -> None:
    """Print streams, when each was last heard, and the readings that wait."""
    rows = _ask(path, "list", choice)
    if as_json:
        for row in rows:
            click.echo(orjson.dumps(row).decode())
        return
    table = [("STREAM", "PIPELINE", "LAST HEARD", "BACKLOG")]
    for row in rows:
        pipeline = row["pipeline"] + ("" if row["used"] else " (unused)")
        heard = row["heard"] and f"{datetime.fromtimestamp(row['heard'], UTC):%Y-%m-%dT%H:%M:%SZ}"
        table.append((_printable(row["stream"]), pipeline, heard or "-", str(row["backlog"])))
    widths = [min(max(map(len, column)), 80) for column in zip(*table, strict=True)]
    click.echo("\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table))


@state.command()
@_choosing
def show(path: Path, **choice: Any) -> None:
    """Print streams' settings and latest estimates, as JSON."""
    for row in _ask(path, "show", choice):
        click.echo(orjson.dumps(row, option=orjson.OPT_INDENT_2).decode())


@state.command()
@_choosing
def reset(path: Path, **choice: Any) -> None:
    """Make streams' pending estimates final, and start their models afresh. The index goes on."""
    click.echo(f"reset {_streams(len(_ask(path, 'reset', choice)))}")


@state.command()
@_choosing
def forget(path: Path, **choice: Any) -> None:
    """Delete streams. One that speaks again starts from index 0.

    A daemon that runs first publishes their pending estimates.
    """
    click.echo(f"forgot {_streams(len(_ask(path, 'forget', choice)))}")


@state.command()
@_config
@click.argument("file", type=_FILE)
def backup(path: Path, file: Path) -> None:
    """Write the state, of all shards, to one file."""
    from streamsmc.daemon.administration.backups import back_up

    click.echo(f"{file} holds {_streams(back_up(config.load(path), file))}")


@state.command()
@_config
@click.argument("file", type=_FILE)
def restore(path: Path, file: Path) -> None:
    """Put a backup in place of a stopped daemon's state, which is kept beside it."""
    from streamsmc.daemon.administration import backups

    count, aside = backups.restore(config.load(path), file)
    click.echo(f"restored {_streams(count)}" + (f"; the old state is in {aside}" if aside else ""))


def _ask(path: Path, action: Any, choice: dict[str, Any]) -> list[dict[str, Any]]:
    if action != "list" and not any(choice.values()):
        raise click.UsageError("say which streams: by name, with an option, or '#' for all")
    from streamsmc.daemon.administration.access import answer
    from streamsmc.daemon.control.requests import Request

    rows = answer(config.load(path), Request(action=action, **choice))
    if action != "list" and choice["names"] and not rows:
        raise ValueError(f"no stream matches; `streamsmc state list {path}` names them")
    return sorted(rows, key=lambda row: (row["stream"], row["pipeline"]))


def _streams(count: int) -> str:
    return f"{count:,} stream{'s' * (count != 1)}"


def _printable(name: str) -> str:
    """A topic is a stranger's text, and must not steer the terminal."""
    return name if name.isprintable() else repr(name)
