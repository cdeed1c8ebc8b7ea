"""A daemon resumes the state directories of earlier releases, through a real Mosquitto."""

import contextlib
import sqlite3
import time

import numpy as np
import pytest

from tests.brokers import MOSQUITTO, Client, wait_until
from tests.daemon.harness import START, distinct
from tests.stored import directory
from tests.stored.files import checksum, pinned, read_pin, read_sample

pytestmark = pytest.mark.skipif(not MOSQUITTO, reason="this test needs Mosquitto")

# How far a mean may be from the recorded one, in posterior standard deviations. Replaying the
# journal draws afresh: two runs of 200 particles differ by about 0.15, of which this is five times.
# `sensor` and `track` may be improved, so they are held to the posterior's spread alone. Unlike
# release 1, `sensor` may take a lone reading in part for a pulse, which moves that one estimate.
TOLERANCES = {"exact": 1e-6, "level": 0.75, "linear": 0.75, "learning": 0.75, "sensor": 2.0}
COMPONENTS = {"track": ("latitude", "longitude"), "opening": ("level",), "sensor": ("level",)}


def table(messages, group, names):
    return np.array([[message[group][name] for name in names] for message in messages])


@pytest.mark.parametrize("stem", pinned(["killed"]))
@pytest.mark.slow
def test_every_stream_of_a_killed_daemon_goes_on_as_recorded(stem, tmp_path):
    pin = read_pin(stem)
    assert checksum(stem) == pin["sha256"]
    directory.unpack(read_sample(stem), tmp_path)
    (published, log), recorded = directory.resume(tmp_path), pin["published"]
    assert "ERROR" not in log and "does not match" not in log

    for name in directory.READINGS:
        for topic in (f"{name}/filtered", f"{name}/smoothed"):
            expected = recorded[topic]
            assert len(expected) >= directory.UNPUBLISHED + directory.LATER
            found = published[topic][-len(expected) :]  # Older ones may be sent again.
            for key in ("stream", "index", "time"):
                assert [m[key] for m in found] == [m[key] for m in expected], topic
            names = COMPONENTS.get(name, expected[0]["mean"])
            spread = table(expected, "std", names)
            for group in ("mean", "std"):
                off = np.abs(table(found, group, names) - table(expected, group, names)) / spread
                assert off.max() <= TOLERANCES.get(name, 1.5), f"{group} of {topic}"

    found, expected = published["speech"], recorded["speech"]
    assert 0 < found["index"] <= expected["index"]
    samples = np.array(found["samples"][expected["index"] - found["index"] :])
    count = 1300 - expected["index"]
    difference = (samples[:count] - expected["samples"][:count]) / 32768
    assert np.sqrt(np.mean(difference**2)) < 0.02  # twice the noise; the tone has 0.07
    np.testing.assert_allclose(published["taps"][-6:], recorded["taps"][-6:], atol=0.035)


def test_the_stored_snapshots_of_audio_and_onset_streams_go_on(mosquitto, tmp_path):
    """One has had 80 samples, in frame 5; the other one event, at `START`."""
    directory.unpack(read_sample("killed-1"), tmp_path)
    server = mosquitto()
    daemon = directory.daemon_in(tmp_path, server.url)
    with contextlib.closing(sqlite3.connect(daemon.database)) as database, database:
        for name, stem in {"speech": "audio-1", "notes": "onsets-1"}.items():
            [(stream,)] = database.execute("SELECT id FROM streams WHERE pipeline = ?", [name])
            for kept in ("journal", "snapshots"):
                database.execute(f"DELETE FROM {kept} WHERE stream = ?", [stream])
            database.execute("UPDATE streams SET published = 1 WHERE id = ?", [stream])
            database.execute("INSERT INTO snapshots VALUES (?, 1, ?)", [stream, read_sample(stem)])

    with Client(server.port, "out/#") as client, daemon:
        client.publish("in/speech", *map(directory.frame, range(5, 20)))
        now = round(time.time() - START) + 60  # The stream's clock has run on since it was stored.
        client.publish("in/notes", *map(directory.tap, [-2, *range(2 * now, 2 * now + 14)]))
        assert min(distinct(client.wait("out/speech/denoised"))) == 80

        def beats():
            confirmed = distinct(client.on("out/notes/confirmed")).values()
            return [message["time"] - START - now for message in confirmed]

        wait_until(lambda: max(beats(), default=0) > 5.9, what="the beats")
        near = [beat for beat in beats() if 3.9 < beat < 6.1]
        np.testing.assert_allclose(near, [4, 4.5, 5, 5.5, 6], atol=0.035)
        assert daemon.metric("rejections_total", pipeline="speech", reason="repeat") == 1
        assert daemon.metric("rejections_total", pipeline="notes", reason="late") == 1
        assert "ERROR" not in daemon.log
