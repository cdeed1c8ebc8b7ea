import io
import struct
import sys

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsmc.formats.audio_frames import SUBTYPES, Frame, to_bytes
from streamsmc.formats.audio_input import is_sound, open_sound

RATE = 48_000
STEREO = np.outer(0.5 * np.sin(2 * np.pi * 440 * np.arange(RATE) / RATE), [1, -0.5])


class Trickle(io.RawIOBase):
    """A pipe that gives a few bytes at a time."""

    def __init__(self, data, most):
        self.data, self.most = io.BytesIO(data), most

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.data.readinto(memoryview(buffer)[: self.most])


def read(file, raw=None):
    with open_sound(file, raw) as sound:
        blocks = list(sound.blocks(700))
    assert {len(block) for block in blocks[:-1]} <= {700}
    return np.concatenate(blocks), sound.rate


def piped(data, raw=None, most=4096):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(Trickle(data, most))))
        return is_sound("-"), *read("-", raw)


def encoded(samples, kind="WAV", subtype="PCM_16"):
    soundfile.write(buffer := io.BytesIO(), samples, RATE, subtype, format=kind)
    return buffer.getvalue()


def compress(path, codec, **options):
    with av.open(str(path), "w", options=options) as container:
        track = container.add_stream(codec, RATE, layout="stereo")
        frame = av.AudioFrame.from_ndarray(STEREO.reshape(1, -1), format="dbl", layout="stereo")
        frame.rate, frame.pts = RATE, 0
        container.mux([*track.encode(frame), *track.encode(None)])
    return path


@settings(max_examples=40)
@given(
    st.sampled_from(["WAV", "WAVEX", "RF64"]),
    st.sampled_from([*SUBTYPES.values(), "DOUBLE"]),
    st.sampled_from([None, 0, 0x7FFF0000, 0x80000000, 0xFFFFFFFF]),
    st.integers(1, 50),
)
def test_a_piped_wav_is_read_whatever_length_it_claims(kind, subtype, claim, most):
    data = encoded(STEREO[:1500], kind, subtype)
    expected, at = soundfile.read(io.BytesIO(data))[0], data.index(b"data") + 4
    if claim is not None and subtype != "DOUBLE":
        data = data[:at] + struct.pack("<I", claim) + data[at + 4 :]
    recognised, found, rate = piped(data, most=most)
    assert recognised and rate == RATE
    np.testing.assert_array_equal(found, expected)


def test_tags_around_the_samples_are_not_sound():
    data, tag = encoded(STEREO[:100]), b"LIST\x05\0\0\0INFOx\0"
    assert len(piped(data[:36] + tag + data[36:] + tag)[1]) == 100


@pytest.mark.parametrize("kind", SUBTYPES)
def test_raw_samples_from_a_pipe_or_a_file(tmp_path, kind):
    (tmp_path / "raw").write_bytes(data := to_bytes(STEREO, kind) + b"\1")
    for found in (
        piped(data, Frame(RATE, 2, kind))[1],
        read(tmp_path / "raw", Frame(RATE, 2, kind))[0],
    ):
        np.testing.assert_allclose(found, STEREO, atol=0.004)


@pytest.mark.parametrize(
    ("name", "codec", "late"),
    [("a.m4a", "aac", 0), ("a.m4a", "alac", 0), ("a.aac", "aac", 1024), ("a.webm", "libopus", 0)],
)
def test_compressed_files_are_told_by_their_content(tmp_path, name, codec, late):
    path = compress(tmp_path / name, codec).rename(tmp_path / "tón")
    found, rate = read(path)
    assert is_sound(str(path)) and rate == RATE and 0 <= len(found) - late - RATE < 1024
    assert np.std(found[late:][:RATE] - STEREO) < 0.03  # bare AAC cannot say where it starts
    if name != "a.m4a":
        np.testing.assert_array_equal(piped(path.read_bytes())[1], found)


def test_a_missing_extra_is_named_and_flac_does_without(tmp_path, monkeypatch):
    path = compress(tmp_path / "a.m4a", "aac")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(ValueError, match=r"a\.m4a .* the extra `codecs`"):
        read(path)
    np.testing.assert_allclose(piped(encoded(STEREO, "FLAC"))[1], STEREO, atol=1e-4)


@pytest.mark.parametrize(
    ("data", "raw", "problem"),
    [
        (b"", None, "standard input is empty"),
        (bytes(100), None, "--raw s16le"),
        (encoded(STEREO)[:30], None, "cut short"),
        (encoded(STEREO)[:22] + bytes(100), None, "damaged"),
        (encoded(STEREO), Frame(RATE, 1, "s16le"), "leave out --raw"),
        (b"\0\0\0\x18ftypM4A " + bytes(100), None, "cannot be read as audio"),
    ],
    ids=range(6),
)
def test_bad_pipes_are_explained(data, raw, problem):
    with pytest.raises(ValueError, match=problem):
        piped(data, raw)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_is_not_sound(tmp_path, encoding):
    (tmp_path / "a").write_text("ID3,value\n" + "1,2\n" * 5000, encoding)
    assert not is_sound(str(tmp_path / "a"))
