import mir_eval
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsmc.audio import Beats, BeatTracker, OnsetBeatTracker
from streamsmc.audio.beat_map import BeatLattice
from streamsmc.audio.onsets import FRESH, WINDOW, OnsetDetector
from streamsmc.audio.periodicity import Periodicity
from streamsmc.models.beat_strength import PERIODS
from tests.audio.rhythms import RATE, assert_on_the_beat, band, drums


def track(sound, rate=RATE, **options):
    tracker = BeatTracker(rate, seed=1, **options)
    return Beats.concatenate([tracker.extend(sound), tracker.flush()])


def assert_same(found, expected):
    for name, values in vars(expected).items():
        np.testing.assert_array_equal(getattr(found, name), values, name)


def f_measure(truth, found):
    return mir_eval.beat.f_measure(*map(mir_eval.beat.trim_beats, (truth, found)))


@pytest.mark.parametrize(
    ("rate", "period"), [(8000, 0.5), (11_025, 0.63), (44_100, 0.41), (96_000, 0.55)]
)
def test_finds_beats_and_tempo_at_any_rate(rate, period):
    sound, beats = drums(period, 9, rate)
    found = track(sound, rate)
    assert_on_the_beat(found.predicted, beats, 4, 8.9)
    assert_on_the_beat(found.confirmed, beats, 1, 8.9)
    assert found.tempo[-1, 1] == pytest.approx(60 / period, rel=0.02)
    assert 0.8 < found.tempo[-1, 2] <= 1


@pytest.mark.parametrize(("meter", "parts"), [(3, 2), (4, 3), (3, 3)])
def test_threes_support_a_period_as_well_as_twos_and_fours(meter, parts):
    def support(meter, parts, period=60):
        strengths = np.zeros(3600)
        strengths[:: period // parts], strengths[::period], strengths[:: period * meter] = 3, 5, 12
        return Periodicity(1.0).extend(strengths)[-720:, PERIODS.index(period)].mean()

    assert support(meter, parts) > 0.95 * support(4, 2)


def test_the_binary_model_follows_plain_onsets():
    beats = np.cumsum(np.linspace(0.6, 0.45, 30))  # ever faster
    rng = np.random.default_rng(0)
    onsets = np.append(beats + rng.normal(0, 0.005, 30), rng.uniform(0, beats[-1], 8))
    tracker = OnsetBeatTracker(model="binary", seed=1)
    found = Beats.concatenate([tracker.extend(np.sort(onsets)), tracker.flush()])
    assert_on_the_beat(found.confirmed, beats, 3, beats[-2])


def test_each_beat_is_announced_in_time_and_once():
    sound = np.concatenate([drums(0.5, 5)[0], drums(0.37, 5, first=0.1)[0]])
    tracker, parts, size = BeatTracker(RATE, lag=1.0, lead=0.15, seed=1), [], RATE // 50
    for stop in range(size, len(sound), size):
        parts.append(found := tracker.extend(sound[stop - size : stop]))
        assert (found.predicted >= stop / RATE + 0.15 - 1e-9).all()
        assert (np.abs(stop / RATE - 1.0 - found.confirmed) <= WINDOW + 1e-9).all()
    whole = Beats.concatenate([*parts, tracker.flush(), tracker.flush()])
    for times in (whole.predicted, whole.confirmed):
        assert len(times) > 12
        assert np.diff(times).min() > 0.15


def test_at_lag_0_cutting_the_audio_changes_nothing_earlier(data):
    sound, rate = soundfile.read(data / "music" / "gtzan_jazz_00001.ogg", frames=220_500)
    whole = track(sound, rate, lag=0).confirmed
    assert len(whole) > 8
    for cut in whole[[3, -2]] + WINDOW + 0.001:
        early = track(sound[: int(cut * rate)], rate, lag=0).confirmed
        np.testing.assert_array_equal(early, whole[whole < cut])


def assert_no_beats(sound):
    found = track(sound)
    assert len(found.predicted) == len(found.confirmed) == 0
    assert not found.tempo[:, 2].any()


def test_silence_noise_and_a_steady_tone_give_no_beats():
    white = np.random.default_rng(0).normal(0, 0.1, 8 * RATE)
    for sound in (0 * white, white, white.cumsum() / 50, np.sin(0.17 * np.arange(len(white)))):
        assert_no_beats(sound)


@pytest.mark.parametrize("name", ["dishes", "exercise_bike", "restaurant"])
def test_recorded_noise_gives_no_beats(data, name):
    assert_no_beats(soundfile.read(data / "noise" / f"{name}.flac")[0])


@pytest.mark.parametrize(("piece", "hiss"), [(0, 0.0), (0, 0.002), (5, 0.0), (5, 0.0005)])
def test_after_a_pause_it_starts_as_soon_as_from_cold(piece, hiss):
    (first, earlier), (second, beats) = drums(0.6, 5), drums(0.47, 5, seed=1)
    pause = np.random.default_rng(2).normal(0, hiss, 3 * RATE)
    found = track(np.concatenate([first[: piece * RATE], pause, second]), lag=6)
    cold = track(second, lag=6)
    for kind in ("predicted", "confirmed"):
        times = getattr(found, kind) - piece - 3
        assert_on_the_beat(times, beats, getattr(cold, kind)[1] - 0.1, 4.9)
    if piece:  # whose last beats were still within the lag
        assert_on_the_beat(found.confirmed, earlier, 2, 4.9)
        assert not ((found.confirmed > (7 if hiss else 5.2)) & (found.confirmed < 8)).any()


@pytest.mark.parametrize(("held", "restarts"), [(1.8, 0), (3, 1)])
def test_a_beat_after_a_held_sound_starts_no_new_piece(held, restarts):
    music = drums(0.5, 1, first=0)[0]
    steady = np.random.default_rng(1).normal(0, 0.045, round(held * RATE))
    frames = OnsetDetector(RATE).extend(np.concatenate([music, steady, music]))
    assert frames[:, FRESH].sum() == restarts


@pytest.mark.parametrize("model", ["strength", "binary"])
@pytest.mark.parametrize(
    ("played", "limits", "tracked"),
    [
        (184, {"min_bpm": 130}, 184),
        (130, {"max_bpm": 90}, 65),
        (96, {"min_bpm": 96, "max_bpm": 96}, 96),
    ],
)
def test_the_tempo_keeps_to_its_range(model, played, limits, tracked):
    found = track(drums(60 / played, 10)[0], model=model, **limits)
    assert np.median(found.tempo[-6:, 1]) == pytest.approx(tracked, rel=0.03)
    assert np.median(60 / np.diff(found.confirmed[-6:])) == pytest.approx(tracked, rel=0.03)


def test_off_beats_do_not_double_the_tempo_but_leave_a_doubt_that_a_range_settles():
    stabs = np.diff(drums(0.61, 16, first=0.605, seed=1)[0], prepend=0)
    sound = drums(0.61, 16)[0] + stabs
    free, limited = (track(sound, **limits).tempo[-1] for limits in ({}, {"max_bpm": 130}))
    assert [free[1], limited[1]] == pytest.approx([60 / 0.61] * 2, rel=0.02)
    assert free[2] < 0.85 < limited[2]


@pytest.mark.parametrize("pad", [0.0, 0.03])
def test_a_hold_carries_the_beat_through_a_breakdown_and_no_further(pad):
    sound, beats = drums(60 / 123, 34)
    times = np.arange(len(sound)) / RATE
    sound[((times > 10) & (times < 22)) | (times > 26)] = 0
    sound += pad * np.sin(2 * np.pi * 220 * times) * (1 + np.sin(1.7 * times))
    found = track(np.append(sound, np.zeros(12 * RATE)), hold=14)
    assert_on_the_beat(found.predicted, beats, 4, 33.9)
    assert_on_the_beat(found.confirmed, beats, 4, 33.9)
    assert 39 < found.confirmed[-1] < 40.2


def test_a_hold_gives_way_to_another_rhythm():
    second, beats = drums(0.41, 12, seed=1)
    found = track(np.concatenate([drums(0.55, 9)[0], np.zeros(3 * RATE), second]), hold=30)
    assert_on_the_beat(found.predicted - 12, beats, 8, 11.9)


def test_events_are_held_too():
    beats, tracker = 1.8e9 + 0.5 * np.arange(44), OnsetBeatTracker(hold=12, seed=1)
    found = Beats.concatenate([tracker.extend(np.delete(beats, np.s_[20:40])), tracker.flush()])
    assert_on_the_beat(found.confirmed, beats, beats[6], beats[-1])


@pytest.mark.parametrize("meter", [3, 4])
def test_the_position_in_the_bar(meter):
    sound, beats, positions = band(0.52, 20, meter)
    found = track(sound)
    for times, details in [
        (found.predicted, found.predicted_details),
        (found.confirmed, found.confirmed_details),
    ]:
        assert_on_the_beat(times, beats, 13, 19.9)
        late = (times > 13) & (times < 19.9)
        expected = positions[np.abs(times[late, None] - beats).argmin(axis=1)]
        assert details[late, 1:3].tolist() == [[position, meter] for position in expected]
        assert details[late, 3].min() > 0.6
        np.testing.assert_allclose(details[late, 0], 60 / 0.52, rtol=0.03)


def test_beats_that_are_all_alike_leave_the_bar_in_doubt():
    assert np.median(track(drums(0.5, 20)[0]).predicted_details[:, 3]) < 0.6


@pytest.mark.parametrize(("pause", "gain"), [(0, 1.0), (0, 0.03), (5, 1.0)])
def test_locks_on_to_a_new_song_within_seconds(pause, gain):
    second, beats = drums(0.43, 9, seed=1)
    found = track(np.concatenate([drums(0.6, 7)[0], np.zeros(pause * RATE), gain * second]))
    assert_on_the_beat(found.predicted - 7 - pause, beats, 5, 8.9)
    assert not ((found.confirmed > 7.1) & (found.confirmed < 7 + pause)).any()
    assert not ((found.predicted > 9.1) & (found.predicted < 7 + pause)).any()


def test_keeps_the_beat_through_lost_samples():
    sound, beats = drums(0.5, 9)
    sound[5 * RATE : 6 * RATE], sound[7 * RATE] = np.nan, np.inf
    assert_on_the_beat(track(sound).confirmed, beats, 2, 8.9)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 8 * RATE), min_size=1, max_size=4), st.sampled_from([0, 5]))
def test_cuts_and_snapshots_change_nothing(cuts, hold):
    sound = np.concatenate([drums(0.4, 5)[0], np.zeros(2 * RATE), drums(0.4, 1)[0]])
    parts, saved = [], BeatTracker(RATE, seed=1).snapshot()
    for piece in np.split(sound, sorted(cuts)):
        tracker = BeatTracker(RATE, hold=hold)
        tracker.restore(saved)
        parts.append(tracker.extend(piece))
        size, saved = len(saved), tracker.snapshot()
        assert len(saved) == size
    assert_same(Beats.concatenate([*parts, tracker.flush()]), track(sound, hold=hold))


def test_a_snapshot_needs_its_rate_but_not_its_range_or_hold():
    sound = drums(0.4, 12, 8000)[0]
    first, second = BeatTracker(8000, seed=1), BeatTracker(8000, max_bpm=100, hold=5)
    assert first.extend(sound[:48_000]).tempo[-1, 1] == pytest.approx(150, rel=0.02)
    second.restore(saved := first.snapshot())
    assert second.extend(sound[48_000:]).tempo[-1, 1] == pytest.approx(75, rel=0.02)
    with pytest.raises(ValueError, match="rate = 8000, not 16000"):
        BeatTracker(RATE).restore(saved)


def test_events_keep_their_own_clock_across_a_long_silence():
    beats = 1.8e9 + np.append(0.5 * np.arange(12), 86_400.123 + 0.4 * np.arange(18))
    whole, waiting, parts = OnsetBeatTracker(seed=1), OnsetBeatTracker(seed=1), []
    whole.remember()
    found = Beats.concatenate([whole.extend(beats), whole.wait(2e9), whole.flush()])
    assert whole.idle
    for times in (found.confirmed, whole.most_probable()):
        assert_on_the_beat(times, beats, beats[3], beats[11])
        assert_on_the_beat(times, beats, beats[20], beats[-1])
        assert not ((times > beats[11] + 0.1) & (times < beats[12] - 0.1)).any()
    for time in beats:
        parts += [waiting.wait(time - 0.2), waiting.extend(time)]
    assert_same(Beats.concatenate([*parts, waiting.wait(2e9)]), found)


def test_loud_low_notes_are_taken_for_the_beat():
    times, strong = 0.25 * np.arange(40), np.arange(40) % 2
    for accents in ({"velocities": 50 + 40 * strong}, {"pitches": 72 - 24 * strong}):
        found = OnsetBeatTracker(seed=1).extend(times, **accents)
        assert_on_the_beat(found.confirmed, times[1::2], 3, 7)


def test_the_dual_tree_gives_the_same_map_beats_as_the_direct_maxima():
    sound, beats = drums(0.47, 5)
    tracker = BeatTracker(RATE, seed=1)
    tracker.remember()
    follower = tracker._follower
    lattices = [follower.listener, BeatLattice(follower.filter.model, "direct")]
    follower.listener = lambda *heard: [lattice(*heard) for lattice in lattices]
    tracker.extend(sound)
    np.testing.assert_array_equal(lattices[0].best(), lattices[1].best())
    assert_on_the_beat(lattices[0].best(), beats, 0.5, 4.9)


def test_scores_on_real_music_and_piano(data):
    """Floors for a few recordings; benchmarks/beats.py scores them all."""
    scores = []
    for path in sorted((data / "music").glob("*.ogg"))[::8]:
        found, truth = track(*soundfile.read(path)), np.loadtxt(path.with_suffix(".beats"))
        scores.append([f_measure(truth, found.predicted), f_measure(truth, found.confirmed)])
    assert np.mean(scores, axis=0).min() > 0.81
    scores = []
    for path in sorted((data / "onsets").glob("*.onsets"))[:15:4]:
        events = np.loadtxt(path)
        found = OnsetBeatTracker(seed=1).extend(*events[np.argsort(events[:, 0])].T)
        scores.append(f_measure(np.loadtxt(path.with_suffix(".beats")), found.confirmed))
    assert np.mean(scores) > 0.52


@pytest.mark.parametrize(
    "option",
    [
        {"rate": 0},
        {"rate": 44.1},
        {"lag": -1},
        {"lead": 1},
        {"model": "net"},
        {"min_bpm": 300},
        {"max_bpm": 100, "min_bpm": 120},
        {"hold": -1},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} is"):
        BeatTracker(**{"rate": RATE} | option)


def test_bad_events_are_refused():
    with pytest.raises(ValueError, match="never decrease"):
        OnsetBeatTracker().extend([2.0, 1.0])
    with pytest.raises(ValueError, match="pitches has 1 entries for 2 times"):
        OnsetBeatTracker().extend([1.0, 2.0], pitches=[60])
