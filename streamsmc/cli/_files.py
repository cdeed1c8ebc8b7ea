"""What the commands that read a file share: their flags, the reading, and a progress bar."""

import functools
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import click
from rich.console import Console
from rich.progress import Progress

from streamsmc.formats.files.series import FileFormat, Series, SeriesFile
from streamsmc.formats.files.timecolumn import TimeFormat
from streamsmc.formats.timestamps import TimeUnit

_QUIET_SECONDS = 1.0
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def pairs(_: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, str]:
    """The callback of a flag that is given as NAME=VALUE, any number of times."""
    for text in texts:
        if "=" not in text:
            raise click.BadParameter(f"{text!r} is not {option.metavar}")
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}


def limits(text: str) -> tuple[float | None, float | None]:
    """The ends of LOW:HIGH, of which either may be left out."""
    try:
        low, high = (float(end) if end.strip() else None for end in re.split("[:,]", text))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not LOW:HIGH, such as 0:1 or 0.5:") from None
    return low, high


def _valid(_: click.Context, __: click.Parameter, text: str | None) -> tuple | None:
    low, high = (None, None) if text is None else limits(text)
    if low is not None and high is not None and not low <= high:
        raise click.BadParameter(f"{text!r} is empty; give LOW:HIGH, the lower first")
    return None if text is None else (low, high)


def _separator(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    if text is not None and len(_SEPARATORS.get(text, text)) != 1:
        raise click.BadParameter(f"{text!r} is not one character, tab or space")
    return text and _SEPARATORS.get(text, text)


_FLAGS = [
    click.argument("file", type=click.Path(allow_dash=True, dir_okay=False)),
    click.option(
        "--column",
        multiple=True,
        metavar="C",
        help="The reading: a name, or a number from 1. Repeat it for a vector or for several, "
        "or give all.",
    ),
    click.option(
        "--by",
        multiple=True,
        metavar="C",
        help="The column that names each row's sensor, or none. [default: worked out]",
    ),
    click.option("--sheet", metavar="NAME", help="Of a workbook: a name, or a number from 1."),
    click.option(
        "--time-column",
        multiple=True,
        metavar="C",
        help="The time, or none. Repeat it for a time in parts.",
    ),
    click.option(
        "--input",
        "inputs",
        multiple=True,
        metavar="NAME=C",
        callback=pairs,
        help="The column for one of the model's inputs.",
    ),
    click.option(
        "--where",
        multiple=True,
        metavar="C=TEXT",
        callback=pairs,
        help="Use only rows with this text in this column.",
    ),
    click.option(
        "--timezone",
        default="UTC",
        metavar="ZONE",
        help="For dates that name no zone. [default: UTC]",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="For dates such as 03/04/2026.",
    ),
    click.option("--time-format", metavar="PATTERN", help="A strptime pattern for unusual dates."),
    click.option(
        "--time-unit",
        type=click.Choice([*get_args(TimeUnit), "spreadsheet"]),
        default="auto",
        help="For times that are numbers.",
    ),
    click.option(
        "--sort", is_flag=True, help="Sort by time even where the clock seems to step back."
    ),
    click.option(
        "--decimal", type=click.Choice(["point", "comma"]), help="For numbers such as 1,234."
    ),
    click.option(
        "--missing",
        type=float,
        multiple=True,
        metavar="X",
        help="A number that stands for no reading, such as -9999.",
    ),
    click.option(
        "--valid",
        metavar="LOW:HIGH",
        callback=_valid,
        help="Readings outside this range are missing. Either end may be left out.",
    ),
    click.option(
        "--separator",
        metavar="CHAR",
        callback=_separator,
        help="Between cells: a character, tab or space.",
    ),
    click.option("--encoding", metavar="NAME", help="Of the file's text, such as cp1251."),
]


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds FILE and the flags that describe it. The command gets `file` and `file_format`."""

    @functools.wraps(command)
    def gathered(**flags: Any) -> None:
        take = flags.pop
        given = FileFormat(
            columns=take("column"),
            time_columns=take("time_column"),
            inputs=take("inputs"),
            where=take("where"),
            time=TimeFormat(
                take("time_unit"), take("time_format"), take("date_order"), take("timezone")
            ),
            sort=take("sort"),
            missing=take("missing"),
            valid=take("valid"),
            by=take("by"),
            sheet=take("sheet"),
            decimal={"point": ".", "comma": ","}.get(take("decimal")),
            separator=take("separator"),
            encoding=take("encoding"),
        )
        command(file_format=given, **flags)

    for flag in reversed(_FLAGS):
        gathered = flag(gathered)
    return gathered


def read_series(file: SeriesFile, size: int | None, input_names: Sequence[str]) -> Series:
    """Read all rows, and say on standard error what was guessed or left out."""
    with progress_bar("Reading") as show:
        series = file.read(size, input_names, show)
    note(*series.report)
    return series


def note(*remarks: str) -> None:
    for remark in remarks:
        click.echo(f"Note: {remark}", err=True)


def refuse_overwriting(file: str, flag: str, target: str | Path | None) -> None:
    if (
        target
        and "-" not in (file, target)
        and Path(target).exists()
        and Path(target).samefile(file)
    ):
        raise ValueError(f"{flag} {target} would overwrite the input; give another name")


@contextmanager
def progress_bar(label: str, wanted: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Only long work on a terminal shows a bar."""
    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task, started = bar.add_task(label, total=1), time.monotonic()

    def show(share: float) -> None:
        bar.update(task, completed=share)
        if wanted and console.is_terminal and time.monotonic() - started >= _QUIET_SECONDS:
            bar.start()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
