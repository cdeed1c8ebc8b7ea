"""Where the frames of output go, and in which format."""

from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import click

from streamsmc.formats.files.parquet import require_arrow, write_parquet
from streamsmc.formats.files.table import Frame
from streamsmc.formats.files.writers import write_csv, write_gpx, write_jsonl

KINDS = ("csv", "jsonl", "xlsx", "parquet", "gpx")
_ENDINGS = {f".{kind}": kind for kind in KINDS} | {".ndjson": "jsonl", ".pq": "parquet"}
_READ_ONLY = {".xls": "xlsx", ".xlsm": "xlsx", ".xlsb": "xlsx", ".ods": "xlsx"}
_READ_ONLY |= {".tcx": "gpx", ".fit": "gpx", ".nmea": "gpx"}


class Output:
    """`target` is a path or "-". What cannot be written is refused before the long work."""

    def __init__(self, target: str, kind: str | None) -> None:
        self._path, ending = None if target == "-" else Path(target), Path(target).suffix.lower()
        if kind is None and ending in _READ_ONLY:
            raise ValueError(f"-o {target}: {ending} is only read; write .{_READ_ONLY[ending]}")
        self.kind = kind or _ENDINGS.get(ending, "csv")
        self.is_binary = self.kind in ("xlsx", "parquet")
        if self.is_binary and self._path is None:
            raise ValueError(f"--format {self.kind} needs a file; give -o NAME.{self.kind}")
        if self._path and not self._path.parent.is_dir():
            raise ValueError(f"-o {target}: No such file or directory as {self._path.parent}")
        if self.kind == "parquet":
            require_arrow()

    def require_room(self, rows: int) -> None:
        if self.kind == "xlsx":
            from streamsmc.formats.files.workbooks import require_sheet_room

            require_sheet_room(rows)

    def write(
        self,
        frames: Iterable[Frame],
        examples: dict[str, Any] | None = None,
        separator: str = ",",
        mark: str = ".",
    ) -> None:
        """Text is flushed after each frame. `examples` are for Parquet, and the rest for CSV."""
        if self._path and self.kind == "parquet":
            write_parquet(frames, self._path, {} if examples is None else examples)
        elif self._path and self.kind == "xlsx":
            from streamsmc.formats.files.workbooks import write_workbook

            write_workbook(frames, self._path)
        else:
            with click.open_file(str(self._path or "-"), "w", encoding="utf-8") as out:
                if self.kind == "csv":
                    write_csv(_flushing(frames, out), out, separator, mark)
                else:
                    (write_gpx if self.kind == "gpx" else write_jsonl)(_flushing(frames, out), out)
                out.flush()


def _flushing(frames: Iterable[Frame], out: IO[str]) -> Iterable[Frame]:
    for frame in frames:
        yield frame
        out.flush()
