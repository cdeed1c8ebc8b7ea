"""Speech denoising: gain in SNR, SI-SDR, PESQ, STOI and speed, beside other methods.

    python -m benchmarks.speech [--clips N] [--smoothers | --soak MINUTES]

The even clips, from 0, are the half that was tuned on.
The recordings are in the folder that STREAMSMC_DATA names. A gain is that of a whole clip, neither
shifted nor rescaled. CPU is seconds on one core for each second of sound.
"""

import argparse
import os
import resource
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from pesq import pesq
from pystoi import stoi

import streamsmc as smc
from benchmarks.speech_rivals import extended_kalman, log_mmse, rnnoise, wiener
from benchmarks.timing import print_table, use_one_core
from streamsmc.audio import Denoiser
from streamsmc.audio.subbands import Design, Subbands

DATA = Path(os.environ.get("STREAMSMC_DATA", Path(__file__).parents[2] / "shared" / "data"))
RATE = 16000
WHITE = [("white", 0), ("white", 10), ("white", 20)]
REAL = [("dishes", 10), ("exercise_bike", 10), ("restaurant", 10)]


def mixtures(clips, kind, snr):
    """Each clip with its noise."""
    for number, clean in enumerate(clips):
        if kind == "white":
            noise = np.random.default_rng([number, snr]).normal(size=len(clean))
        else:
            noise = soundfile.read(DATA / "noise" / f"{kind}.flac")[0]
            noise = noise[number * RATE :][: len(clean)]
        yield clean, noise * np.sqrt(np.mean(clean**2) / np.mean(noise**2) / 10 ** (snr / 10))


def gain(clean, noise, found):
    return 10 * np.log10(np.sum(noise**2) / np.sum((found - clean) ** 2))


def denoise(noisy, noise, told=True, design=Design(), smoothing=True):  # noqa: B008
    kind = type("Variant", (Denoiser,), {"_design": design})
    denoiser = kind(RATE, noise_std=noise.std() if told else None, seed=1)
    for bands in [] if smoothing else denoiser._estimators[0].banks:
        bands.smooth = partial(filter_only, bands, [np.zeros(len(bands.power))] * bands.lag)
    return np.concatenate([denoiser.extend(noisy).samples, denoiser.flush().samples])


def filter_only(bands: Subbands, queue, values, boosts):
    """In place of `Subbands.smooth`: the filter's means, held back as long as the smoother's."""
    bank = bands.bank
    for t in range(bands.block):
        bank.filter(values[:, t : t + 1], boosts[:, t : t + 1])
        newest = bank.ring.clouds[:, bank.slot, bank.first_state]
        queue.append(np.sum(newest * bank.ring.weights[:, bank.slot], axis=1))
    means = np.column_stack([queue.pop(0) for _ in range(bands.block)])
    return means, np.zeros(means.shape)


def whole_band(noisy, noise):
    model = smc.models.TVAR(noise=noise.std(), excitation=noise.std() / 3)
    options = {"lag": 256, "block": 768, "method": "genealogy", "interval": None, "seed": 1}
    smoother = smc.Smoother(model, **options)
    return np.concatenate([smoother.extend(noisy).mean[:, 0], smoother.flush().mean[:, 0]])


def si_sdr(clean, found):
    target = clean * (found @ clean) / (clean @ clean)
    return 10 * np.log10(np.sum(target**2) / np.sum((found - target) ** 2))


def score(method, clips, conditions, perceptual=False):
    """Scores [condition, clip, (gain, and if wanted SI-SDR, PESQ and STOI)], and the CPU share."""
    method(*next(mixtures([clips[0][:8000]], "white", 0)))  # compiles
    scores, spent = [], 0.0
    for condition in conditions:
        for clean, noise in mixtures(clips, *condition):
            started = time.process_time()
            found = method(clean + noise, noise)
            spent += time.process_time() - started
            scores.append([gain(clean, noise, found)])
            if perceptual:
                quality = pesq(RATE, clean, found, "wb"), stoi(clean, found, RATE)
                scores[-1] += [si_sdr(clean, found), *quality]
    share = spent * RATE / sum(map(len, clips)) / len(conditions)
    return np.reshape(scores, (len(conditions), len(clips), -1)), f"{share:.3f}"


def gains(scores):
    return [f"{mean:.2f}" for mean in scores[..., 0].mean(axis=1)]


def compare(clips, titles):
    methods = {
        "Noisy input": lambda noisy, _: noisy,
        "log-MMSE": log_mmse,
        "RNNoise": rnnoise,
        "Wiener, told the noise spectrum": wiener,
        "Denoiser": partial(denoise, told=False),
    }
    results = {name: score(method, clips, WHITE + REAL, True) for name, method in methods.items()}
    rows = [[name, *gains(scores), cpu] for name, (scores, cpu) in results.items()][1:]
    for first, half in enumerate(["tuned on", "held out"][: len(clips)]):
        for name in list(methods)[-2:]:
            rows.append(
                [f"{name.split(',')[0]}, clips {half}", *gains(results[name][0][:, first::2]), ""]
            )
    print_table(["Gain (dB)", *titles, "CPU"], rows)
    cell = "{1:.1f} / {2:.2f} / {3:.3f}".format
    rows = [[name, *(cell(*row) for row in s.mean(axis=1))] for name, (s, _) in results.items()]
    print_table(["SI-SDR (dB) / PESQ / STOI", *titles], rows)


def parts(clips):
    model = Design().model
    grid = Design(steps=(3,), guided=False)
    fine = grid._replace(model=replace(model, every=1))
    flat = replace(model, drift=0, coefficient_std=0)
    stages = [
        ("Filter in 48 bands, a knot every step", {"design": fine, "smoothing": False}),
        ("+ smoothing", {"design": fine}),
        ("+ a knot every 4 steps, held", {"design": grid}),
        ("(or linear)", {"design": grid._replace(model=replace(model, interpolation="linear"))}),
        ("(or spline)", {"design": grid._replace(model=replace(model, interpolation="spline"))}),
        ("(or with a backward move a knot)", {"design": grid._replace(moves=1)}),
        ("(or with the coefficients fixed at 0)", {"design": grid._replace(model=flat)}),
        ("+ the loudness of nearby bands as input", {"design": grid._replace(guided=True)}),
        ("+ four resolutions: the denoiser with `noise_std`", {}),
    ]
    rivals = [
        ("Extended Kalman smoother", extended_kalman),
        ("`tvar` on the whole band", whole_band),
    ]
    for name, method in rivals + [(name, partial(denoise, **options)) for name, options in stages]:
        scores, cpu = score(method, clips, WHITE)
        yield [name, *gains(scores), cpu]


def soak(clips, minutes):
    """One stream that repeats the same noisy speech, so that any drift shows in the gain."""
    clean = np.concatenate([clip / clip.std() / 20 for clip in clips])
    ((_, noise),) = mixtures([clean], "white", 10)
    denoiser, rounds = Denoiser(RATE, seed=1), int(np.ceil(minutes * 60 * RATE / len(clean)))
    for number in range(1, rounds + 1):
        part = denoiser.extend(clean + noise)
        if number % max(rounds // 6, 1) == 0 or number in (2, rounds):
            at = (part.index + np.arange(len(part.samples))) % len(clean)
            found = gain(clean[at], noise[at], part.samples)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
            yield [f"{number * len(clean) / RATE / 60:.1f}", f"{found:.2f}", peak]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=int, default=8)
    parser.add_argument("--soak", type=float, metavar="MINUTES", help="run one long stream instead")
    parser.add_argument("--smoothers", action="store_true", help="score `noise_std`, part by part")
    arguments = parser.parse_args()
    use_one_core()
    paths = sorted(DATA.glob("speech/*.flac"))[: arguments.clips]
    if not paths:
        parser.error(f"there is no speech in {DATA}; set STREAMSMC_DATA")
    clips = [soundfile.read(path)[0] for path in paths]
    if arguments.soak:
        return print_table(["Minutes", "Gain (dB)", "Peak MB"], soak(clips, arguments.soak))
    titles = [f"{kind.replace('_', ' ').capitalize()}, {snr} dB" for kind, snr in WHITE + REAL]
    if arguments.smoothers:
        return print_table(["Gain (dB), told the level", *titles[:3], "CPU"], parts(clips))
    compare(clips, titles)
    print(f"The denoiser's delay is at most {Denoiser(RATE).delay * 1000:.0f} ms.")


if __name__ == "__main__":
    main()
