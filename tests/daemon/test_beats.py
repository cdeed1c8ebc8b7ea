import gzip
import json
import types
from pathlib import Path

import msgpack
import numpy as np
import pytest

from streamsmc.audio import BeatTracker
from streamsmc.daemon import config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.pipelines import kinds
from streamsmc.formats.audio_frames import to_bytes
from tests.audio.rhythms import assert_on_the_beat, drums
from tests.brokers import wait_until
from tests.daemon.harness import START, applied, distinct

RATE, SIZE = 8000, 800
SOUND = {"subscribe": "in/sound", "publish": "out/sound", "audio": "beats", "rate": RATE}
NOTES = {"subscribe": "in/notes", "publish": "out/notes", "onsets": "beats", "time": "time"}
NOTES |= {"value": "velocity", "inputs": {"pitch": "note"}}


def build(keys):
    return kinds.build(validate(config.Config, {"pipelines": {"main": keys}}))[0]


def note(time, velocity=80):
    return json.dumps({"time": time, "velocity": velocity, "note": 60}).encode()


def entries(time, arrival):
    message = types.SimpleNamespace(payload=note(time), arrival=arrival, retained=False)
    return build(NOTES).read(message)[0][2]


def times_of(events, kind):
    return np.array([message["time"] for name, message in events if name == kind])


def test_timers_announce_beats_in_time_between_events_and_then_stop():
    """The sender's clock is an hour behind. Every fourth note is left out."""
    beats, estimator = START + 0.5 * np.arange(20), build(NOTES).processor().estimator()
    schedule = [(time, entries(time, time + 3600)) for time in np.delete(beats, np.s_[2::4])]
    schedule += [(t, [Entry(Kind.RELEASE, t + 3600)]) for t in START + np.arange(0.1, 18, 0.25)]
    events = []
    for now, batch in sorted(schedule, key=lambda pair: pair[0]):
        events += (new := applied(estimator, batch).events)
        assert (times_of(new, "predicted") > now).all()
    assert_on_the_beat(times_of(events, "predicted"), beats, beats[8], beats[-1])
    assert_on_the_beat(times_of(events, "confirmed"), beats, beats[4], beats[-1] + 1)
    assert times_of(events, "confirmed")[-1] < beats[-1] + 0.1
    assert (estimator.deadline, events[-1][1]["bpm"]) == (None, None)

    whole = [entry for _, batch in sorted(schedule, key=lambda pair: pair[0]) for entry in batch]
    first, second = build(NOTES).processor().estimator(), build(NOTES).processor().estimator()
    early = applied(first, whole[:30]).events
    second.restore(first.snapshot())
    assert early + applied(second, whole[30:]).events == events


def test_late_events_are_counted_and_a_wild_time_is_survived():
    beats = START + 0.5 * np.arange(14)
    times = [START, START - 1, START + 1e8, *beats[1:]]
    batch = [
        entry
        for time, at in zip(times, [START] * 2 + list(beats), strict=True)
        for entry in entries(time, at)
    ]
    progress = applied(build(NOTES).processor().estimator(), batch)
    assert (progress.tally.skipped, progress.tally.clock_steps) == ({"late": 1}, 1)
    assert_on_the_beat(times_of(progress.events, "confirmed"), beats, beats[3], beats[8])


def test_a_stored_snapshot_goes_on():
    estimator = build(NOTES | {"lag": 0}).processor().estimator()
    estimator.restore(gzip.decompress((Path(__file__).parent / "samples/onsets-1.gz").read_bytes()))
    assert applied(estimator, entries(START - 1, START)).tally.skipped == {"late": 1}


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        (SOUND | {"lead": 1}, "lead"),
        (NOTES | {"onsets": "beat"}, "onsets"),
        (NOTES | {"inputs": {"tone": "note"}}, "inputs.tone"),
    ],
)
def test_bad_keys_are_named(keys, text):
    with pytest.raises(ValueError, match=f"pipelines.main.*{text}"):
        build(keys)


def test_sound_and_notes_give_beats_across_a_kill(daemons, broker, client):
    pipelines = {"sound": SOUND | {"timeout": "never"}, "notes": NOTES}
    daemon = daemons(broker.url, pipelines=pipelines, state={"snapshot_every": 25}).start()
    sound, beats = drums(0.5, 9, RATE)
    sound = np.rint(sound * 32768) / 32768
    frames = [
        msgpack.packb({"sequence": n, "time": START + n / 10, "samples": to_bytes(part, "s16le")})
        for n, part in enumerate(sound.reshape(-1, SIZE))
    ]
    client.publish("in/sound", *frames[:50])
    client.wait("out/sound/confirmed", 2)
    daemon.kill()
    client.publish("in/sound", *frames[50:])
    daemon.start()
    client.publish("in/notes", *map(note, START + beats))

    def heard(topic):
        return np.array([found["time"] - START for found in distinct(client.on(topic)).values()])

    expected = BeatTracker(RATE, seed=0).extend(sound)
    for kind in ("predicted", "confirmed"):
        topic, times = f"out/sound/{kind}", getattr(expected, kind)
        wait_until(lambda t=topic, n=times.size: len(heard(t)) >= n, what=topic)
        np.testing.assert_allclose(heard(topic), times, atol=1e-5)
    assert_on_the_beat(heard("out/sound/predicted"), beats, 4, 8.9)
    tempo = list(distinct(client.on("out/sound/tempo")).values())[-1]
    assert tempo["bpm"] == pytest.approx(120, abs=2) and tempo["confidence"] > 0.8

    # The last notes are confirmed by the timer alone.
    wait_until(lambda: (heard("out/notes/confirmed") > beats[-1] - 0.1).any(), what="the last beat")
    assert_on_the_beat(heard("out/notes/confirmed"), beats, 2, 9)


def test_a_range_and_a_hold_are_taken_and_do_not_restart_a_stream():
    plain, limited = build(NOTES), build(NOTES | {"min_bpm": 100, "hold": "10 s"})
    assert plain.recipe("") == limited.recipe("")
    batch = [entry for time in START + 0.5 * np.arange(30) for entry in entries(time, time)]
    batch += [Entry(Kind.RELEASE, time) for time in START + np.arange(15, 22, 0.25)]
    events = applied(limited.processor().estimator(), batch).events
    last = [message for kind, message in events if kind == "predicted"][-1]
    assert last["time"] > START + 20 and last["bpm"] == pytest.approx(120, rel=0.03)
    assert 1 <= last["position"] <= last["meter"] and 0 < last["bar_confidence"] < 1
    with pytest.raises(ValueError, match="max_bpm is 100"):
        build(SOUND | {"min_bpm": 120, "max_bpm": 100})
