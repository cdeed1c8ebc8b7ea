import numpy as np
import pytest
import soundfile

from streamsmc.formats.audio import AudioReader, write_audio


def tone(rate, seconds=1.0):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate)


@pytest.mark.parametrize("ending", ["wav", "flac", "ogg", "mp3"])
def test_blocks_join_into_what_was_written(tmp_path, ending):
    path, stereo = tmp_path / f"tón.{ending}", np.outer(tone(22050), [1, -0.5])
    with write_audio(path, 22050, 2) as write:
        write(stereo[:1000])
        write(stereo[1000:])
    with AudioReader(path) as audio:
        assert (audio.rate, audio.channels) == (22050, 2)
        found = np.concatenate(list(audio.blocks(700)))
    np.testing.assert_allclose(found, soundfile.read(path)[0], atol=1e-6)
    assert np.std(found - stereo) < 0.02


def test_mono_is_the_mean_of_the_channels(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.outer(tone(44100), [1.5, 0.5]), 44100)
    with AudioReader(tmp_path / "a.wav") as audio:
        np.testing.assert_allclose(np.concatenate(list(audio.mono())), tone(44100), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "wanted", "kept"),
    [("a.wav", "FLOAT", "FLOAT"), ("a.flac", "FLOAT", "PCM_24"), ("a.wav", "VORBIS", "PCM_16")],
)
def test_the_depth_is_kept_where_it_can_be(tmp_path, name, wanted, kept):
    with write_audio(tmp_path / name, 8000, 1, wanted) as write:
        write(tone(8000))
    assert soundfile.info(tmp_path / name).subtype == kept


def test_whole_numbers_are_rounded_and_clipped(tmp_path):
    with write_audio(tmp_path / "a.wav", 8000, 1) as write:
        write(np.array([-1e-9, 1e-9, 3, -3, 0.5]))
    found = soundfile.read(tmp_path / "a.wav", dtype="int16")[0]
    assert found.tolist() == [0, 0, 32767, -32768, 16384]


def test_bad_files_are_named(tmp_path):
    (tmp_path / "text.wav").write_text("not audio")
    with pytest.raises(ValueError, match=r"text\.wav cannot be read as audio"):
        AudioReader(tmp_path / "text.wav")
    with pytest.raises(FileNotFoundError):
        AudioReader(tmp_path / "absent.wav")
    soundfile.write(unfinished := tmp_path / "unfinished.wav", np.empty(0), 16000)
    unfinished.write_bytes(unfinished.read_bytes() + bytes(32000))
    with pytest.raises(ValueError, match="header says it is empty"):
        AudioReader(unfinished)
    soundfile.write(cut := tmp_path / "cut.flac", tone(16000, 3), 16000)
    cut.write_bytes(cut.read_bytes()[:-5000])
    with AudioReader(cut) as audio, pytest.raises(ValueError, match=r"cut\.flac is damaged after"):
        list(audio.blocks())


@pytest.mark.parametrize(("name", "text"), [("a.txt", "no audio ending"), ("a.mp3", "6-channel")])
def test_a_failed_write_leaves_the_old_file(tmp_path, name, text):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=text), write_audio(tmp_path / name, 8000, 6):
        pass
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
