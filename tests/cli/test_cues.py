"""OSC and MIDI clock, as real receivers on loopback get them."""

import json
import socket
import threading
import time

import mido
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pythonosc.dispatcher import Dispatcher
from pythonosc.osc_server import BlockingOSCUDPServer

from streamsmc.audio.metronome import PULSES, Cue, Metronome
from streamsmc.cli import main
from streamsmc.formats.audio_frames import to_bytes
from tests.audio.rhythms import RATE, drums
from tests.brokers import Client, wait_until
from tests.cli.test_live_sound import RAW, running


@pytest.fixture
def osc():
    """The address of an OSC server, and rows (Unix time, address, arguments...) that it got."""
    got, dispatcher = [], Dispatcher()
    dispatcher.set_default_handler(lambda *message: got.append((time.time(), *message)))
    with BlockingOSCUDPServer(("127.0.0.1", 0), dispatcher) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"localhost:{server.server_address[1]}", got
        server.shutdown()


@pytest.fixture
def midi():
    got, parser = [], mido.Parser()

    def receive():
        with server.accept()[0] as connection:
            while data := connection.recv(100):
                parser.feed(data)
                got.extend((time.time(), message.type) for message in parser)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=receive, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}", got


def play(cues, lead):
    """Rows (time, what) from a metronome that learns of each beat `lead` before it."""
    metronome, given, cues = Metronome(), [], list(cues)
    while (now := min([metronome.due, *(cue.time - lead for cue in cues[:1])])) < np.inf:
        if cues and now == cues[0].time - lead:
            metronome.add(cues.pop(0))
        beats, messages = metronome.take(now)
        given += [(now, what) for what in ["beat"] * len(beats) + messages]
    return given


def times_of(rows, what):
    return np.array([row[0] for row in rows if row[1] == what])


@settings(max_examples=30)
@given(st.floats(0.28, 1.1), st.integers(0, 1000), st.sampled_from([0.1, 0.25, 60]))
def test_every_24th_pulse_is_on_a_beat_though_beats_waver_or_are_missed(period, seed, lead):
    rng = np.random.default_rng(seed)
    beats = np.cumsum(period + rng.uniform(-0.015, 0.015, 20))
    heard = np.delete(np.arange(20), rng.integers(1, 19))
    given = play([Cue(at, 60 / period, 1, 4, 1) for at in beats[heard]], lead)
    pulses = times_of(given, "clock")
    np.testing.assert_allclose(times_of(given, "beat"), beats[heard])
    np.testing.assert_allclose(pulses[::PULSES][heard], beats[heard], atol=0.02)
    assert np.abs(np.diff(pulses) * PULSES / period - 1).max() < 0.51
    assert times_of(given, "start").tolist() == [beats[0]]
    assert (times_of(given, "stop") - beats[-1]) / period == pytest.approx([4.5], abs=0.1)


def test_the_clock_regains_a_beat_that_has_jumped_and_late_or_repeated_beats_are_left_out():
    beats = np.r_[1 + 0.5 * np.arange(4), 3.2 + 0.4 * np.arange(4)]
    cues = [Cue(at, 120 if at < 3 else 150, 1, 4, 1) for at in beats.repeat(2)]
    given = play(cues, 0.1)
    assert times_of(given, "beat").tolist() == beats.tolist()
    assert np.abs(times_of(given, "clock")[::PULSES, None] - beats[6:]).min(axis=0).max() < 1e-6
    assert not play(cues, -0.05)


@pytest.mark.slow
def test_a_live_pipe_is_cued_on_its_beats_with_the_offset(osc, midi):
    sound, beats = drums(0.4, 7)
    flags = ["--osc", f"{osc[0]}/stage/beat", "--midi", midi[0], "--offset", -0.1, "--lag", 0]
    with running(to_bytes(sound[: 4 * RATE], "s16le"), "beats", "-", *RAW, *flags) as process:
        while float(process.stdout.readline()) < 3.8:  # the backlog is cleared
            pass
        origin = time.time() - 4
        for start in range(4 * RATE, len(sound), RATE // 50):
            time.sleep(max(origin + start / RATE + 0.02 - time.time(), 0))
            process.stdin.write(to_bytes(sound[start : start + RATE // 50], "s16le"))
            process.stdin.flush()
        process.stdin.close()
        assert process.wait() == 0
    wait_until(lambda: midi[1][-1][1] == "stop")
    for sent in (times_of(osc[1], "/stage/beat"), times_of(midi[1], "clock")[::PULSES]):
        errors = (sent[-5:] - origin + 0.1 - beats[0] + 0.2) % 0.4 - 0.2
        assert len(errors) == 5 and np.median(np.abs(errors)) < 0.05
    _, _, position, meter, bpm, confidence = osc[1][-1]
    assert 1 <= position <= meter <= 4 and abs(bpm - 150) < 3 and 0 < confidence < 1


def test_a_subscriber_cues_a_daemon_s_beats_once_each(broker, osc, midi):
    flags = ["--broker", broker.url, "--osc", osc[0], "--midi", midi[0], "--offset", 0.2]
    beat = {"bpm": 200.0, "position": 2, "meter": 3, "bar_confidence": 0.5}
    with Client(broker.port, "none") as client, running(b"", "cue", "stage", *flags) as process:

        def publish(*times):
            for at in times:
                client.publish("stage/predicted", json.dumps(beat | {"time": at}).encode())

        wait_until(lambda: publish(time.time()) or osc[1])
        time.sleep(0.4)
        osc[1].clear()
        times = time.time() + 0.3 * np.arange(1, 6)
        client.publish("stage/predicted", b"[1, 2]")
        publish(times[0] + 3600, times[0] - 2, *times.repeat(2))
        wait_until(lambda: len(osc[1]) >= 4 and time.time() > times[-1] + 0.3)
        process.terminate()
        assert process.wait() == 0
    errors = np.abs(times_of(osc[1], "/beat")[:, None] - times - 0.2)
    assert len(set(errors.argmin(axis=1))) == len(errors) and np.median(errors.min(axis=1)) < 0.02
    assert osc[1][0][2:] == (2, 3, 200.0, 0.5)
    wait_until(lambda: midi[1][-1][1] == "stop")
    assert midi[1][0][1] == "start" and len(times_of(midi[1], "clock")) > 4 * PULSES


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("cue stage", "--osc or --midi"),
        ("cue stage/+ --osc 127.0.0.1:9", "one stream"),
        ("cue stage --osc 9000", "a host and a port"),
        ("cue stage --midi tcp://127.0.0.1:99999", "a host and a port"),
        ("beats a.wav --offset 0.1", "goes with --osc"),
    ],
)
def test_mistakes_are_named(arguments, problem):
    result = CliRunner().invoke(main, arguments.split())
    assert result.exit_code and problem in result.stderr
