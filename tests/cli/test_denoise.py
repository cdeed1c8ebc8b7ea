import numpy as np
import pytest
import soundfile
from click.testing import CliRunner
from matplotlib.image import imread

from streamsmc.cli import main
from streamsmc.formats.audio_plot import SpectrumPlot
from tests.audio.test_denoiser import gain, vowels, white


def run(*arguments):
    return CliRunner().invoke(main, ["denoise", *map(str, arguments)])


@pytest.mark.parametrize(
    ("name", "subtype", "rate", "channels"),
    [
        ("in.wav", "PCM_U8", 8000, 3),
        ("in.flac", "PCM_24", 22050, 2),
        ("in.ogg", "VORBIS", 16000, 1),
        ("in.mp3", "MPEG_LAYER_III", 16000, 1),
    ],
)
def test_the_output_matches_the_input(tmp_path, name, subtype, rate, channels):
    clean = np.outer(vowels(rate, 0.7), [1, -1, 0.5][:channels])
    soundfile.write(source := tmp_path / name, clean + white(clean.shape), rate, subtype)
    target = tmp_path / f"out{source.suffix}"
    assert run(source, target, "--seed", 1).exit_code == 0
    (noisy, _), (found, found_rate) = (soundfile.read(p, always_2d=True) for p in (source, target))
    assert (found.shape, found_rate, soundfile.info(target).subtype) == (noisy.shape, rate, subtype)
    assert gain(clean, noisy, found) > 6


@pytest.mark.parametrize("count", [0, 1, 4000])
def test_a_file_of_any_length_is_replaced_and_plotted(tmp_path, count):
    soundfile.write(path := tmp_path / "a.wav", white(count), 8000)
    result = run(path, path, "--noise-std", 0.02, "--plot", tmp_path / "a.png")
    assert result.exit_code == 0, result.output
    found = soundfile.read(path)[0]
    assert len(found) == count and (count < 100 or found.std() < 0.004)
    picture = imread(tmp_path / "a.png")[..., :3]
    assert count < 100 or np.mean(np.ptp(picture, axis=2) > 0.05) > 0.3  # axes alone are grey


def test_a_long_plot_keeps_its_size_and_its_course(tmp_path):
    plot = SpectrumPlot(tmp_path / "a.png", "$a_$", np.array([1.0, 3.0]))
    plot.add(np.repeat([[1.0, 1.0], [1e-9, 1e-9]], [2500, 7500], axis=0))
    plot.save(240)
    row = imread(tmp_path / "a.png")[200, :, :3].sum(axis=1)
    assert row[200] > 2 and row[400] < 0.1


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("text.wav out.wav", "text.wav cannot be read as audio"),
        ("absent.wav out.wav", "absent.wav: No such file"),
        ("in.wav out.txt", "no audio ending"),
        ("in.wav absent/out.wav", "absent/out.wav: No such file"),
        ("in.wav out.wav --noise-std 300", "full scale is 1"),
        ("in.wav out.wav --plot absent/a.png", "there is no folder"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(tmp_path, monkeypatch, arguments, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.wav").write_text("not audio")
    soundfile.write("in.wav", white(100), 8000)
    result = run(*arguments.split())
    assert result.exit_code == 1 and text in result.stderr and result.stderr.count("\n") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.wav", "text.wav"]


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (22050, 2)])
def test_a_sample_of_the_noise_may_have_any_rate_and_channels(tmp_path, rate, channels):
    """A steady vowel from the first sample on would pass for noise, but for the sample."""
    clean = 0.2 * np.sin(2 * np.pi * 200 * np.arange(2000) / 8000)
    soundfile.write(source := tmp_path / "in.wav", noisy := clean + white(2000)[::-1], 8000)
    noise = white(rate, 0.02 * (rate / 8000) ** 0.5)
    soundfile.write(sample := tmp_path / "noise.flac", np.outer(noise, [1] * channels), rate)
    assert run(source, tmp_path / "out.wav", "--noise-sample", sample).exit_code == 0
    assert gain(clean, noisy, soundfile.read(tmp_path / "out.wav")[0]) > 3
