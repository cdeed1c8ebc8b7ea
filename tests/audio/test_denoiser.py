from itertools import pairwise

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from benchmarks.speech_rivals import wiener
from streamsmc.audio import Denoiser
from streamsmc.audio.filterbank import FilterBank


def vowels(rate, seconds=1.0):
    """A gliding tone and its harmonics, in bursts that start after a pause."""
    t = np.arange(int(rate * seconds)) / rate
    phase = 2 * np.pi * (150 * t + 3 * np.sin(4 * t))
    return 0.1 * sum(np.sin(k * phase) / k for k in (1, 2, 3)) * np.sin(12 * t - 3).clip(0)


def white(count, std=0.02):
    return np.random.default_rng(0).normal(0, std, count)


def denoise(samples, rate=4000, **options):
    denoiser = Denoiser(rate, seed=1, **options)
    return np.concatenate([denoiser.extend(samples).samples, denoiser.flush().samples])


def gain(clean, noisy, found):
    return 10 * np.log10(np.sum((noisy - clean) ** 2) / np.sum((found - clean) ** 2))


@pytest.mark.parametrize("bands", [2, 33, 96])
def test_the_filter_bank_is_orthonormal(bands):
    bank, samples = FilterBank(bands), np.append(white(6 * bands), np.zeros(bands))
    values = [bank.analyse(part) for part in np.split(samples, [2 * bands])]
    back = np.concatenate([bank.synthesise(part) for part in values])
    np.testing.assert_allclose(back[bands:], samples[:-bands], atol=1e-12)
    assert np.sum(np.hstack(values) ** 2) == pytest.approx(samples @ samples)


def test_in_white_noise_real_speech_gains_more_than_by_a_wiener_filter_told_the_noise(data):
    gains = []
    for path in sorted(data.glob("speech/*.flac"))[1::3]:
        clean, rate = soundfile.read(path)
        noisy = clean + (noise := white(len(clean), std := clean.std() / 10**0.5))
        found = wiener(noisy, noise), denoise(noisy, rate), denoise(noisy, rate, noise_std=std)
        gains.append([gain(clean, noisy, samples) for samples in found])
    rival, tracked, told = np.mean(gains, axis=0)
    assert rival > 6  # so that a broken rival cannot pass the test
    assert min(tracked, told) > rival + 0.3


def held_out(data):
    """Speakers that the source model was not trained on."""
    return [soundfile.read(path)[0] for path in sorted(data.glob("speech/*.flac"))[1::2]]


def at_snr(clean, noise, decibels):
    return noise[: len(clean)] * clean.std() / noise[: len(clean)].std() / 10 ** (decibels / 20)


@pytest.mark.parametrize("kind", ["dishes", "exercise_bike", "restaurant"])
def test_in_real_noise_it_gains_more_than_a_wiener_filter_told_the_noise(data, kind):
    recording, gains = soundfile.read(data / "noise" / f"{kind}.flac")[0], []
    for number, clean in enumerate(held_out(data)):
        noisy = clean + (noise := at_snr(clean, recording[number * 40_000 :], 10))
        gains.append([gain(clean, noisy, x) for x in (wiener(noisy, noise), denoise(noisy, 16000))])
    rival, ours = np.mean(gains, axis=0)
    assert ours > rival > 2


def rumble(count, rate):
    return signal.sosfilt(signal.butter(5, 40, fs=rate, output="sos"), white(count))


def typing(count, rate):
    keys = np.random.default_rng(1).random(count) < 6 / rate
    bursts = signal.lfilter([1], [1, -np.exp(-1 / (0.004 * rate))], keys) * white(count)
    return signal.sosfilt(signal.butter(2, [700, 5000], "band", fs=rate, output="sos"), bursts)


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize(("kind", "snr", "least"), [(rumble, 0, 14), (typing, 10, 4)])
def test_rumble_and_key_clicks_are_removed(data, rate, kind, snr, least):
    clean = signal.resample_poly(np.concatenate(held_out(data)[:2]), rate // 100, 160)
    noisy = clean + at_snr(clean, kind(len(clean), rate), snr)
    assert gain(clean, noisy, denoise(noisy, rate)) > least


def test_a_sample_of_the_noise_helps_a_stream_that_opens_in_mid_word(data):
    gains = []
    for clip in held_out(data):
        start = np.argmax(np.abs(clip) > 0.5 * np.abs(clip).max())
        clean, noise = clip[start:][:16000], signal.lfilter([1], [1, -0.9], white(48_000))
        noise *= clean.std() / noise.std() / 3
        noisy = clean + noise[:16000]
        found = (denoise(noisy, 16000, noise_sample=sample) for sample in (None, noise[16000:]))
        gains.append([gain(clean, noisy, samples) for samples in found])
    without, given = np.mean(gains, axis=0)
    assert given > max(without + 0.3, 2)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"noise_sample": white(100)}, "lasts 0.025 s"),
        ({"noise_sample": np.zeros(4000)}, "is silent"),
        ({"noise_sample": white((4000, 2))}, r"the shape \(4000, 2\)"),
        ({"noise_sample": white(4000), "noise_std": 0.1}, "not both"),
    ],
)
def test_a_useless_sample_of_noise_is_refused(options, problem):
    with pytest.raises(ValueError, match=problem):
        Denoiser(4000, **options)


def test_coloured_noise_is_tracked_as_its_level_rises():
    clean = vowels(4000, 6)
    noise = signal.lfilter([1], [1, 0.9], white(len(clean), 0.005))
    noise[8000:] *= 4
    found = denoise(clean + noise)
    for part in (slice(2000, 8000), slice(18000, None)):
        assert gain(clean[part], (clean + noise)[part], found[part]) > 9


@pytest.mark.parametrize("noise_std", [None, 0.02])
@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_any_rate_is_aligned_and_within_the_delay(rate, noise_std):
    clean, denoiser, parts = vowels(rate, 0.5), Denoiser(rate, noise_std=noise_std, seed=1), []
    noisy = clean + white(len(clean))
    for start in range(0, len(clean), 37):
        parts.append(denoiser.extend(noisy[start : start + 37]))
        assert start - parts[-1].index - len(parts[-1].samples) < denoiser.delay * rate
    assert denoiser.delay <= 0.048
    assert gain(clean, noisy, np.concatenate([p.samples for p in [*parts, denoiser.flush()]])) > 9


@settings(max_examples=10)
@given(st.lists(st.integers(0, 1000), max_size=5), st.sampled_from([None, 0.02]))
def test_cuts_and_restarts_change_nothing(cuts, noise_std):
    noisy = np.column_stack([vowels(2000, 0.5) + white(1000), white(1000)[::-1]])
    noisy[400:470] = np.nan
    options, parts, saved = {"channels": 2, "noise_std": noise_std}, [], None
    for start, stop in pairwise([0, *sorted(cuts), 1000]):
        denoiser = Denoiser(2000, seed=2 if saved else 1, **options)
        if saved:
            denoiser.restore(saved)
        parts.append(denoiser.extend(noisy[start:stop]).samples)
        saved = denoiser.snapshot()
    found = np.concatenate([*parts, denoiser.flush().samples])
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found, denoise(noisy, 2000, **options))


def test_the_stream_goes_on_after_a_flush():
    noisy, denoiser = vowels(4000) + white(4000), Denoiser(4000, seed=1)
    first = len(denoiser.extend(noisy[:1501]).samples) + len(denoiser.flush().samples)
    assert first == 1501 and not len(denoiser.flush().samples)
    rest = denoiser.extend(noisy[1501:])
    assert rest.index == 1501
    np.testing.assert_array_equal(rest.samples, denoise(noisy)[1501:][: len(rest.samples)])


def test_a_snapshot_of_another_rate_is_refused():
    with pytest.raises(ValueError, match="rate"):
        Denoiser(2000).restore(Denoiser(1000).snapshot())


@pytest.mark.parametrize("noise_std", [None, 0.02])
def test_offset_scale_silence_and_gaps_do_no_harm(noise_std):
    clean = vowels(4000, 2)
    noisy = clean + white(len(clean))
    usual = gain(clean, noisy, denoise(noisy, noise_std=noise_std))
    silence, gap = np.zeros(2000), np.full(2000, np.nan)
    for found in [
        denoise(noisy + 0.4, noise_std=noise_std) - 0.4,
        denoise(noisy * 1e-6, noise_std=noise_std and noise_std * 1e-6) * 1e6,
        denoise(np.append(silence, noisy), noise_std=noise_std)[2000:],
        denoise(np.append(gap, noisy), noise_std=noise_std)[2000:],
    ]:
        assert gain(clean, noisy, found) > usual - 0.5
    assert abs(denoise(np.append(noisy, silence), noise_std=noise_std)[-1500:]).max() < 1e-4


@pytest.mark.parametrize("noise_std", [None, 0.02])
def test_a_wild_sample_is_soon_forgotten(noise_std):
    clean = vowels(4000, 3)
    noisy = clean + white(len(clean))
    usual = denoise(noisy, noise_std=noise_std)[6000:]
    noisy[3000] = 1e20
    found = denoise(noisy, noise_std=noise_std)[6000:]
    assert gain(clean[6000:], usual, found) > -1


@pytest.mark.parametrize("noise_std", [None, 0, 1e-4])
def test_clean_clipped_sound_passes(noise_std):
    clean = (30 * vowels(4000, 2) + white(8000, 1e-4)).clip(-1, 1)
    assert np.std(denoise(clean, noise_std=noise_std) - clean) < 0.01 * clean.std()


@pytest.mark.parametrize("noise_std", [None, 0.002])
def test_the_spectra_have_the_power_of_the_speech_every_24_ms(noise_std):
    clean, denoiser = vowels(8000, 2), Denoiser(8000, noise_std=noise_std, seed=1)
    found = denoiser.extend(clean + white(len(clean), 0.002))
    np.testing.assert_allclose(found.times[:81], 0.012 + 0.024 * np.arange(81))
    expected = np.mean(clean[: 81 * 192].reshape(81, 192) ** 2, axis=1)
    powers = found.spectra[:81].sum(axis=1) * np.diff(denoiser.frequencies)[0]
    np.testing.assert_allclose(powers, expected, atol=0.2 * expected.max())


def test_the_spectrum_finds_a_tone_and_its_power():
    t = np.arange(8000) / 8000
    denoiser = Denoiser(8000, noise_std=0.02, seed=1)
    found = denoiser.extend(0.2 * np.sin(2 * np.pi * 1290 * t) * (t > 0.5) + white(8000))
    before, during = (
        found.spectra[rows].mean(0) for rows in (found.times < 0.47, found.times > 0.53)
    )
    width = np.diff(denoiser.frequencies)[0]
    assert denoiser.frequencies[during.argmax()] == pytest.approx(1290, abs=width / 2)
    assert during.sum() * width == pytest.approx(0.02, rel=0.05)
    assert before.sum() * width < 0.1 * 0.02**2


@pytest.mark.parametrize("wrong", [{"rate": 10}, {"channels": 0}, {"noise_std": np.nan}])
def test_bad_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=f"^{next(iter(wrong))} is "):
        Denoiser(**{"rate": 8000} | wrong)
