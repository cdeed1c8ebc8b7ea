import gzip
import io
import sys
import types
from pathlib import Path

import msgpack
import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.daemon import config
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.pipelines import kinds
from streamsmc.formats.audio_frames import to_bytes, to_wav
from tests.audio.test_denoiser import denoise, vowels, white
from tests.brokers import wait_until
from tests.daemon.harness import START, applied, distinct

RATE, SIZE = 4000, 80
KEYS = {"subscribe": "in/+", "publish": "out/{1}", "audio": "denoise", "rate": RATE, "seed": 1}
SOUND = np.rint((vowels(RATE, 2) + white(2 * RATE)) * 32768) / 32768


def frame(number, **fields):
    samples = to_bytes(SOUND[number % 100 * SIZE :][:SIZE], "s16le")
    return msgpack.packb({"sequence": number, "samples": samples} | fields)


def build(**keys):
    return kinds.build(validate(config.Config, {"pipelines": {"main": KEYS | keys}}))[0]


def hear(payloads, estimator=None, arrivals=None):
    """The frames out for those in, of which None is a pause; and the progress."""
    pipeline, entries = build(), []
    for number, payload in enumerate([*payloads, None]):
        arrival = arrivals[number] if arrivals else START + number * SIZE / RATE
        message = types.SimpleNamespace(payload=payload, arrival=arrival, retained=False)
        entries += pipeline.read(message)[0][2] if payload else [Entry(Kind.FLUSH, arrival)]
    progress = applied(estimator or pipeline.processor().estimator(), entries)
    return [message for kind, message in progress.events if kind == "denoised"], progress


def joined(frames):
    ends = np.cumsum([len(found["samples"]) // 2 for found in frames])
    assert [found["index"] for found in frames] == [0, *ends[:-1]]
    return b"".join(found["samples"] for found in frames)


def expected(sound):
    return to_bytes(denoise(sound), "s16le")


def test_lost_frames_keep_the_timeline_and_repeats_are_left_out():
    frames, progress = hear(map(frame, [*range(10), 9, 7, *range(13, 20)]))
    sound = SOUND[: 20 * SIZE].copy()
    sound[10 * SIZE : 13 * SIZE] = np.nan
    assert joined(frames) == expected(sound)
    assert (progress.tally.skipped, progress.tally.lost_seconds) == ({"repeat": 1, "late": 1}, 0.06)


@pytest.mark.parametrize("numbers", [(7, 8, 0, 1), (65534, 65535, 5, 6), (0, 1, 2**60, 2**60 + 1)])
def test_a_sender_that_starts_again_goes_on_with_no_gap(numbers):
    assert len(joined(hear(map(frame, numbers))[0])) == 2 * 4 * SIZE


def test_the_index_jumps_over_a_long_gap_and_goes_on_over_a_new_rate():
    frames, _ = hear([frame(0), frame(5000), frame(5001, rate=8000, channels=2)])
    found = [(f["index"], f["rate"], f["channels"], len(f["samples"])) for f in frames]
    assert found == [(0, RATE, 1, 160), (5000 * SIZE, RATE, 1, 160), (5001 * SIZE, 8000, 2, 160)]


def test_a_long_frame_is_cut_and_refused_whole():
    whole = msgpack.packb({"sequence": 9, "samples": to_bytes(SOUND[:2500], "s16le"), "time": 50})
    frames, _ = hear([whole, whole])
    assert joined(frames) == expected(SOUND[:2500])
    assert [f["time"] for f in frames] == pytest.approx([50 + f["index"] / RATE for f in frames])


def test_times_follow_the_earliest_arrivals():
    delays = np.random.default_rng(0).exponential(0.02, 101)
    arrivals = np.maximum.accumulate(START + np.arange(1, 102) * SIZE / RATE + delays)
    frames, _ = hear(map(frame, range(100)), arrivals=arrivals.tolist())
    assert max(abs(f["time"] - START - f["index"] / RATE) for f in frames[20:]) < 0.01


def test_a_stored_snapshot_goes_on():
    estimator = build().processor().estimator()
    estimator.restore(gzip.decompress((Path(__file__).parent / "samples/audio-1.gz").read_bytes()))
    frames, progress = hear([frame(5), frame(7)], estimator)
    assert (frames[0]["index"], progress.tally.skipped, progress.tally.lost_seconds) == (
        80,
        {"repeat": 1},
        0.02,
    )


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"audio": "denoyse"}, "audio is 'denoyse'; it must be .*denoise"),
        ({"spectra": True}, "spectra is not a key; did you mean spectrum"),
        ({"rate": 10}, "rate is 10"),
        ({"noise_std": 300}, "noise_std is 300"),
    ],
)
def test_bad_keys_are_named(keys, text):
    with pytest.raises(ValueError, match=f"pipelines.main.*{text}"):
        build(**keys)


def test_every_kind_of_frame_is_denoised_across_a_kill(daemons, broker, client, tmp_path):
    pipelines = {"main": KEYS | {"spectrum": True, "timeout": "never"}}
    pipelines["wav"] = KEYS | {"subscribe": "wav", "publish": "out/wav", "output": "wav"}
    daemon = daemons(broker.url, pipelines=pipelines, state={"snapshot_every": 15}).start()

    def send(numbers):
        for number in numbers:
            client.publish("in/msgpack", frame(number))
            client.publish("in/pcm", msgpack.unpackb(frame(number))["samples"])

    send(range(50))
    client.wait("out/pcm/denoised", 20)
    daemon.kill()
    send(range(50, 100))
    daemon.start()
    client.publish("in/bad", b"odd")
    client.publish("wav", *(to_wav(part[:, None], RATE) for part in np.split(SOUND, 4)))
    soundfile.write(tmp_path / "a.flac", SOUND, RATE)
    arguments = ["feed", str(tmp_path / "a.flac"), "--topic", "in/file", "--broker", broker.url]
    assert CliRunner().invoke(main, arguments).stderr == "Sent 2.0 s of sound to in/file.\n"

    wanted = expected(SOUND)
    for name in ("msgpack", "pcm", "file"):
        topic = f"out/{name}/denoised"
        wait_until(lambda t=topic: 81 * 96 in distinct(client.on(t)), what=topic)
        assert joined(list(distinct(client.on(topic)).values())) == wanted[: 2 * 163 * 48]
    spectrum = distinct(client.on("out/pcm/spectrum"))[17 * 96 + 48]
    assert (np.argmax(spectrum["decibels"]) + 0.5) * spectrum["bandwidth"] < 250

    def files():
        found = [soundfile.read(io.BytesIO(p))[0] for p in client.on("out/wav/denoised")]
        return to_bytes(np.concatenate([[], *found]), "s16le")

    wait_until(lambda: files() == wanted, what="the last WAV frame, after the timeout")
    assert daemon.metric("rejections_total", reason="value") == 1
    assert daemon.metric("real_time_factor", pipeline="main") > 0
    assert daemon.metric("estimates_total", kind="denoised") > 0


def test_a_microphone_is_sent_in_numbered_frames(broker, client, monkeypatch):
    """There is no sound card here, so a stand-in plays three blocks and then fails."""

    class Stream:
        def __init__(self, rate, size, device, channels, callback):
            for number in range(3):
                callback(np.full((size, channels), number / 4, np.float32), size, None, None)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

    module = types.SimpleNamespace(InputStream=Stream, PortAudioError=KeyError)
    module.check_input_settings = lambda *_, **__: None
    monkeypatch.setitem(sys.modules, "sounddevice", module)
    monkeypatch.setattr("streamsmc.cli._sound._MICROPHONE_TIMEOUT", 0.5)
    arguments = ["feed", "--microphone", "default", "--topic", "out/mic", "--broker", broker.url]
    assert "stopped giving sound" in CliRunner().invoke(main, arguments).stderr
    client.wait("out/mic", 3)
    last = msgpack.unpackb(client.on("out/mic")[2])
    assert (last["sequence"], last["rate"], last["samples"]) == (2, 16000, b"\0\x40" * 320)


def test_each_stream_starts_from_the_sample_of_noise(tmp_path):
    soundfile.write(path := tmp_path / "room.wav", noise := white(RATE), RATE, "DOUBLE")
    pipeline = build(noise_sample=str(path))
    frames, _ = hear(map(frame, range(20)), pipeline.processor().estimator())
    assert joined(frames) == to_bytes(denoise(SOUND[: 20 * SIZE], noise_sample=noise), "s16le")
    assert joined(frames) != expected(SOUND[: 20 * SIZE])
    assert pipeline.recipe("") == build().recipe("")
    with pytest.raises(ValueError, match=r"absent\.wav: No such file"):
        build(noise_sample=str(tmp_path / "absent.wav"))
