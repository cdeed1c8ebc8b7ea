import contextlib
import io

import msgpack
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.formats.audio_frames import Frame, decode, to_bytes, to_wav
from streamsmc.formats.documents import PayloadError

USUAL = Frame(16000, 1, "s16le")
STEREO = np.array([[0, -1], [0.5, -0.25], [127 / 128, 1 / 128]])


@pytest.mark.parametrize(
    ("name", "subtype"),
    [("u8", "PCM_U8"), ("f32le", "FLOAT"), *((f"s{n}le", f"PCM_{n}") for n in (16, 24, 32))],
)
def test_every_depth_reads_as_libsndfile_writes_it(name, subtype):
    soundfile.write(raw := io.BytesIO(), STEREO, 8000, subtype, "LITTLE", "RAW")
    soundfile.write(wav := io.BytesIO(), STEREO, 8000, subtype, format="WAV")
    assert to_bytes(STEREO, name) == raw.getvalue()
    fields = {"rate": 8000, "channels": 2, "sample_format": name, "samples": raw.getvalue()}
    for frame in [
        decode(raw.getvalue(), "auto", Frame(8000, 2, name)),
        decode(wav.getvalue(), "auto", USUAL),
        decode(msgpack.packb(fields | {"other": 1}), "auto", USUAL),
    ]:
        assert frame.rate == 8000
        np.testing.assert_array_equal(frame.values(), STEREO)


def test_what_is_too_loud_is_clipped_not_wrapped():
    frame = decode(to_wav(np.array([[2.0], [-2.0], [1.0]]), 8000), "wav", USUAL)
    np.testing.assert_allclose(frame.values().ravel(), [1, -1, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("payload", "text"),
    [
        (b"\0\0\0", "3 bytes are not whole samples"),
        (b'{"value": 1}', "is JSON"),
        (b"RIFF\0\0\0\0WAVE", "cannot be read as audio"),
        ({"sequence": 1, "data": b"\0\0"}, "no binary `samples`"),
        ({"samples": b"", "rate": 10**9}, "rate is"),
        ({"samples": b"", "channels": 13}, "1 to 12"),
        ({"samples": b"", "sample_format": []}, "sample_format is"),
        ({"samples": b"", "sequence": -1}, "sequence is"),
        ({"samples": b"", "time": "noon"}, "time is"),
    ],
)
def test_bad_frames_are_explained(payload, text):
    with pytest.raises(PayloadError, match=text):
        decode(payload if isinstance(payload, bytes) else msgpack.packb(payload), "auto", USUAL)


@given(st.integers(0, 55), st.binary(max_size=6), st.sampled_from(["auto", "wav", "msgpack"]))
def test_a_damaged_frame_is_read_or_refused(at, junk, kind):
    for whole in (to_wav(STEREO, 8000), msgpack.packb(USUAL._replace(samples=b"ab")._asdict())):
        with contextlib.suppress(PayloadError):
            frame = decode(whole[:at] + junk + whole[at + len(junk) :], kind, USUAL)
            assert frame.values().shape == (frame.length, frame.channels)
