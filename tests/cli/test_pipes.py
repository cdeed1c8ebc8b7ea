"""`smooth` on a pipe that its writer keeps open."""

import gzip
import json
import os
import threading
import time

import numpy as np
import pytest
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.formats.files import pipe

FLAGS = ["--model", "level", "--lag", "3", "--particles", "50", "--seed", "1"]
VALUES = np.random.default_rng(0).normal(20, 1, 40).round(2).tolist()
ROWS = [f"2026-03-04 08:{minute:02}:00,{value}" for minute, value in enumerate(VALUES)]
TABLE = "\n".join(["time,temperature", *ROWS])
RECORDS = [{"time": 1.8e9 + k, "value": value} for k, value in enumerate(VALUES)]


@pytest.fixture
def smooth(tmp_path, monkeypatch):
    """Gives the notes, the output, and that of a file with the same content.

    The writer stops in mid-row at the share `pause`, until `early` lines of output are there.
    """
    monkeypatch.setattr(pipe, "_PATIENCE", 0.0)
    fifo, out, file = (tmp_path / name for name in ("fifo", "out.csv", "file"))
    os.mkfifo(fifo)

    def smooth(content, early=0, pause=0.6):
        seen, cut = [], int(pause * len(content))

        def write():
            with fifo.open("wb", buffering=0) as writer:
                writer.write(content[:cut])
                deadline = time.monotonic() + 200
                while time.monotonic() < deadline and (not seen or seen[-1] < early):
                    time.sleep(0.05)
                    seen.append(out.read_text().count("\n") if out.exists() else 0)
                writer.write(content[cut:])

        (thread := threading.Thread(target=write, daemon=True)).start()
        result = CliRunner().invoke(main, ["smooth", str(fifo), "-o", str(out), *FLAGS])
        assert result.exit_code == 0, result.output
        thread.join()
        assert seen[-1] >= early
        file.write_bytes(content)
        whole = CliRunner().invoke(main, ["smooth", str(file), *FLAGS])
        return result.stderr, out.read_text(), whole.stdout

    return smooth


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace("\n", "\r\n\r\n").encode("utf-16"),
        TABLE.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
        "\n".join(map(json.dumps, RECORDS)).encode(),
        "\n".join(map(str, VALUES)).encode(),
    ],
    ids=["csv", "utf-16", "decimal comma", "json lines", "numbers"],
)
def test_estimates_come_before_the_end_and_are_those_of_the_file(smooth, content):
    notes, found, expected = smooth(content, early=20)
    assert "still open" in notes
    assert found == expected
    assert found.count("\n") == 1 + len(VALUES)


def test_later_faults_are_noted_and_a_clock_may_step_back(smooth):
    notes, found, expected = smooth("\n".join([TABLE, "oops,1,2", *ROWS[:20]]).encode(), 20, 0.4)
    assert "(line 42): left out" in notes
    assert "(line 43): the clock steps here" in notes
    assert found == expected


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(ROWS[::-1]).encode(),
        json.dumps(RECORDS, indent=1).encode(),
        gzip.compress(TABLE.encode(), compresslevel=0),
    ],
    ids=["newest first", "one document", "gzip"],
)
def test_what_cannot_be_followed_is_read_to_its_end(smooth, content):
    notes, found, expected = smooth(content)
    assert "still open" not in notes
    assert found == expected
