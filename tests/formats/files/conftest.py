from types import SimpleNamespace

import pytest

from streamsmc.formats.files.series import FileFormat, open_file
from streamsmc.formats.files.timecolumn import TimeFormat


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text, bytes or a path as the commands do."""
    scratch = tmp_path_factory.mktemp("tables") / "table"

    def read(content, size=None, input_names=(), **given):
        if isinstance(content, str | bytes):
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)
            content = scratch
        time = TimeFormat(**{key: given.pop(key) for key in TimeFormat._fields if key in given})
        with open_file(content, FileFormat(time=time, **given)) as file:
            series = file.read(size, input_names)
            chunk = series.read()
            return SimpleNamespace(
                names=series.names,
                is_track=file.is_track,
                times=chunk.times.tolist(),
                stamps=chunk.stamps.tolist(),
                values=(chunk.values[:, 0] if len(series.names) == 1 else chunk.values).tolist(),
                inputs=chunk.inputs,
                notes="\n".join(series.report),
            )

    return read
