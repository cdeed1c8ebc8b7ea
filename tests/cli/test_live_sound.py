"""The commands as processes, on pipes that stay open."""

import contextlib
import io
import signal
import subprocess
import sys
import threading
import types

import msgpack
import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.cli._sound import Microphone
from streamsmc.formats.audio_frames import to_bytes, to_wav
from tests.audio.rhythms import RATE, assert_on_the_beat, drums
from tests.audio.test_denoiser import gain, vowels, white
from tests.brokers import Client

pytestmark = pytest.mark.slow

RAW = ["--raw", "s16le", "--rate", str(RATE)]
CLEAN = vowels(RATE)
NOISY = CLEAN + white(RATE)


def endless_wav(samples):
    """As arecord writes it."""
    return to_wav(samples[:0, None], RATE)[:40] + b"\0\0\0\x80" + to_bytes(samples, "s16le")


@contextlib.contextmanager
def running(data, *arguments):
    """The process, which has been sent this data and waits for more."""
    command = [sys.executable, "-m", "streamsmc", *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        writer = threading.Thread(target=lambda: (process.stdin.write(data), process.stdin.flush()))
        writer.start()
        try:
            yield process
        finally:
            process.kill()
            writer.join()


@pytest.mark.parametrize("flags", [[], RAW])
def test_denoised_sound_comes_within_the_delay(flags):
    data, header = (to_bytes(NOISY, "s16le"), 0) if flags else (endless_wav(NOISY), 44)
    with running(data, "denoise", "-", "-", *flags) as process:
        early = process.stdout.read(header + 2 * (RATE - RATE * 64 // 1000))
        process.stdin.close()
        whole = early + process.stdout.read()
        assert process.wait() == 0
    found = np.frombuffer(whole, "<i2") / 2**15 if flags else soundfile.read(io.BytesIO(whole))[0]
    assert gain(CLEAN, NOISY, found) > 8


def test_beats_are_printed_while_the_pipe_is_open():
    sound, beats = drums(0.5, 7)
    with running(to_bytes(sound, "s16le"), "beats", "-", "--lag", 0, *RAW) as process:
        found = [0.0]
        while found[-1] < 6.5:
            found.append(float(process.stdout.readline()))
    assert_on_the_beat(np.array(found), beats, 3.5, 6.9)


def test_sound_is_fed_while_the_pipe_is_open_and_an_interrupt_ends_it_well(broker):
    arguments = "feed", "-", "--topic", "in", "--broker", broker.url
    with Client(broker.port, "in") as client, running(endless_wav(NOISY), *arguments) as process:
        frames = [msgpack.unpackb(payload) for payload in client.wait("in", 50)]
        process.send_signal(signal.SIGINT)
        process.stdin.close()
        assert process.wait() == 0
    assert [frame["sequence"] for frame in frames] == list(range(50))
    assert b"".join(frame["samples"] for frame in frames) == to_bytes(NOISY, "s16le")


def speak_into_the_microphone(monkeypatch, sound):
    """There is no sound card to rely on. Ctrl-C is pressed when the stand-in's sound runs out."""

    @contextlib.contextmanager
    def stream(rate, size, device, channels, callback):
        for block in sound[: len(sound) // size * size].reshape(-1, size, 1):
            callback(block.astype(np.float32), size, None, None)
        yield

    def interrupted(self, size):
        for number, block in enumerate(blocks(self, size), 1):
            if number == len(sound) // size:
                signal.raise_signal(signal.SIGINT)
            yield block

    blocks = Microphone.blocks
    module = types.SimpleNamespace(InputStream=stream, PortAudioError=KeyError)
    monkeypatch.setitem(sys.modules, "sounddevice", module)
    monkeypatch.setattr(Microphone, "blocks", interrupted)
    return ["--microphone", "default", "--rate", str(RATE)]


def test_what_a_microphone_recorded_is_kept_after_ctrl_c(tmp_path, monkeypatch):
    flags = speak_into_the_microphone(monkeypatch, NOISY)
    assert CliRunner().invoke(main, ["denoise", str(tmp_path / "a.wav"), *flags]).exit_code == 0
    count = len(found := soundfile.read(tmp_path / "a.wav")[0])
    assert count > 0.97 * RATE and gain(CLEAN[:count], NOISY[:count], found) > 8


def test_the_beats_at_a_microphone(monkeypatch):
    sound, beats = drums(0.5, 7)
    result = CliRunner().invoke(main, ["beats", *speak_into_the_microphone(monkeypatch, sound)])
    assert_on_the_beat(np.array(result.stdout.split(), float), beats, 2, 6.9)


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ("beats - --raw s16le", "--raw needs --rate"),
        ("beats a.wav --rate 8000", "go with --raw"),
        ("beats", "either FILE or --microphone"),
        ("denoise a.wav", "IN and OUT"),
        ("denoise a.wav b.wav --microphone default", "IN and OUT"),
    ],
)
def test_flags_that_do_not_go_together(arguments, problem):
    result = CliRunner().invoke(main, arguments.split())
    assert result.exit_code == 2 and problem in result.stderr
