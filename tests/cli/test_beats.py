import mido
import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from streamsmc.cli import main
from streamsmc.formats.files.table import Report
from streamsmc.formats.onsets import read_onsets
from tests.audio.rhythms import RATE, assert_on_the_beat, drums


def run(*arguments):
    return CliRunner().invoke(main, ["beats", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def song(tmp_path):
    sound, beats = drums(0.5, 7)
    soundfile.write(tmp_path / "song.flac", np.column_stack([sound, 0 * sound]), RATE)
    return tmp_path / "song.flac", beats


@pytest.mark.parametrize("flags", [["--lag", 0], ["--print", "predicted"], ["--print", "map"]])
def test_prints_one_time_a_line(song, flags):
    found = np.array(run(song[0], *flags).stdout.splitlines(), float)
    assert_on_the_beat(found, song[1], 3.5, 6.9)


def test_prints_bars_within_a_range_of_tempos(song):
    sound = drums(0.5, 7)[0]
    sound[(np.arange(len(sound)) / RATE - 0.25) % 1 > 0.5] *= 0.7  # or two phases would fit alike
    soundfile.write(song[0], sound, RATE)
    rows = np.loadtxt(run(song[0], "--print", "bars", "--max-bpm", 80).stdout.splitlines())
    assert np.diff(rows[-3:, 0]) == pytest.approx([1, 1], abs=0.03)
    assert ((rows[:, 1] >= 1) & (rows[:, 1] <= rows[:, 2]) & (rows[:, 3] < 1)).all()
    assert "min_bpm is 300" in run(song[0], "--min-bpm", 300).stderr


def test_writes_a_plot_and_a_click_track(song, tmp_path):
    result = run(song[0], "--plot", tmp_path / "plot.png", "--click", tmp_path / "clicks.wav")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    added = soundfile.read(tmp_path / "clicks.wav")[0] - soundfile.read(song[0])[0].mean(axis=1) / 2
    loud = np.flatnonzero(np.abs(added) > 0.1) / RATE
    starts = loud[np.diff(loud, prepend=-1) > 0.1]
    assert len(starts) > 10
    np.testing.assert_allclose(starts, np.array(result.stdout.split(), float), atol=0.002)


def test_reads_a_list_of_onsets(tmp_path):
    np.savetxt(tmp_path / "taps.txt", times := 0.2 + 0.6 * np.arange(12))
    result = run(tmp_path / "taps.txt", "--click", tmp_path / "clicks.wav")
    assert_on_the_beat(np.array(result.stdout.split(), float), times, 1, 7)
    assert soundfile.info(tmp_path / "clicks.wav").duration > times[-1]
    tempo = run(tmp_path / "taps.txt", "--print", "tempo").stdout.splitlines()[-1].split()
    assert float(tempo[1]) == pytest.approx(100, abs=3)


@pytest.mark.parametrize(
    "text",
    [
        b"0.5 80 40\n1.25 60 72\n",
        b"\xef\xbb\xbfPitch;Onset (s);Velocity\r\n72;1,25;60\r\n40;0,5;80\r\n",
        "# notes\ntime,velocity,pitch\n0.5,80,40\n\n1.25,60,72\n".encode("utf-16"),
    ],
)
def test_onset_lists_as_people_save_them(tmp_path, text):
    (tmp_path / "notes.csv").write_bytes(text)
    assert read_onsets(tmp_path / "notes.csv", Report()).tolist() == [[0.5, 80, 40], [1.25, 60, 72]]


def test_a_midi_file_gives_its_notes_in_seconds(tmp_path):
    notes = [(0, 40, 80, 480), (0, 40, 0, 240), (9, 36, 60, 240)]
    track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=600_000)])
    track += [
        mido.Message("note_on", channel=c, note=n, velocity=v, time=t) for c, n, v, t in notes
    ]
    mido.MidiFile(tracks=[track]).save(tmp_path / "notes.mid")
    found = read_onsets(tmp_path / "notes.mid", Report())
    np.testing.assert_allclose(found, [[0.6, 80, 40], [1.2, 60, np.nan]])


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("a.wav", b"RIFFxxxx", "cannot be read as audio"),
        ("a.mid", b"MThd", "cannot be read as MIDI"),
        ("a.txt", b"", "empty"),
        ("a.txt", b"some\nwords\nonly\n", "a.txt: "),
    ],
)
def test_bad_files_are_explained(tmp_path, name, content, problem):
    (tmp_path / name).write_bytes(content)
    result = run(tmp_path / name)
    assert (result.exit_code, result.stdout) == (1, "")
    assert problem in result.stderr
