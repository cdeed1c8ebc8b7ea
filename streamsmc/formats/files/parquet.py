"""Parquet in and out, through pyarrow, which is large and so is an extra."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from streamsmc.formats.files.spool import CHUNK
from streamsmc.formats.files.table import Frame, Report, Row, Table
from streamsmc.formats.files.text import Text


def require_arrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError("Parquet needs pyarrow: pip install 'streamsmc[parquet]'") from None
    return pyarrow


def read_parquet(text: Text) -> Table:
    """Rows are numbered from 1. The fields of a struct are joined to its name by dots."""
    arrow = require_arrow()

    def batches() -> Iterator[Any]:
        try:
            with text.binary() as source:
                file = arrow.parquet.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
                for batch in file.iter_batches(CHUNK, use_threads=False):
                    table = arrow.table(batch)
                    while any(map(arrow.types.is_struct, table.schema.types)):
                        table = table.flatten()
                    yield table
        except (arrow.ArrowException, OSError) as error:
            raise ValueError(f"this Parquet file cannot be read: {error}") from None

    def rows(report: Report) -> Iterator[Row]:
        columns = ([_cells(arrow, column) for column in table.columns] for table in batches())
        return enumerate((list(row) for batch in columns for row in zip(*batch, strict=True)), 1)

    names: list[str] = next((table.column_names for table in batches()), [])
    # pandas stores an index that has no name under this one.
    return Table(["" if n.startswith("__index_level_") else n for n in names], rows, decimal=".")


def _cells(arrow: Any, column: Any) -> list[str]:
    if arrow.types.is_duration(column.type):
        return ["" if gap is None else repr(gap.total_seconds()) for gap in column.to_pylist()]
    if arrow.types.is_timestamp(column.type):
        column = column.cast(arrow.timestamp("us", column.type.tz), safe=False)
    try:
        return column.cast(arrow.string()).fill_null("").to_pylist()
    except arrow.ArrowException:  # Lists, maps and bytes.
        return ["" if value is None else str(value) for value in column.to_pylist()]


def write_parquet(frames: Iterable[Frame], path: Path, examples: dict[str, Any]) -> None:
    """`examples` give the types of columns whose first rows may all be None."""
    arrow, writer, waiting = require_arrow(), None, []
    with path.open("wb") as out:
        try:
            for frame in frames:
                kinds = {name: arrow.scalar(example).type for name, example in examples.items()}
                arrays = {
                    n: arrow.array(v, kinds.get(n), from_pandas=True) for n, v in frame.items()
                }
                waiting.append(arrow.table(arrays))
                writer = writer or arrow.parquet.ParquetWriter(out, waiting[0].schema)
                if sum(map(len, waiting)) >= 8 * CHUNK:  # Small row groups are slow to read.
                    writer.write_table(arrow.concat_tables(waiting))
                    waiting.clear()
        finally:
            if writer:
                if waiting:
                    writer.write_table(arrow.concat_tables(waiting))
                writer.close()
