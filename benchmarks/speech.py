"""Speech denoising: gain in SNR, STOI, speed, and what each part of the method adds.

    python -m benchmarks.speech [--clips N] [--soak MINUTES]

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
from pystoi import stoi

import streamsmc as smc
from benchmarks.speech_rivals import extended_kalman, wiener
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
    for bands in [] if smoothing else denoiser._banks[0]:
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


def score(method, clips, conditions, intelligibility=False):
    """For each condition its mean gain, with the STOI if wanted; and the CPU share."""
    method(*next(mixtures([clips[0][:2000]], "white", 0)))  # compiles
    cells, spent = [], 0.0
    for condition in conditions:
        gains, clarity = [], []
        for clean, noise in mixtures(clips, *condition):
            started = time.process_time()
            found = method(clean + noise, noise)
            spent += time.process_time() - started
            gains.append(gain(clean, noise, found))
            clarity += [stoi(clean, found, RATE)] if intelligibility else []
        cells.append(f"{np.mean(gains):.2f}" + (f" / {np.mean(clarity):.3f}" if clarity else ""))
    return cells, f"{spent * RATE / sum(map(len, clips)) / len(conditions):.3f}"


def compare(clips):
    for name, method, conditions in [
        ("Noisy input", lambda noisy, _: noisy, WHITE + REAL),
        ("Wiener filter, told the noise spectrum", wiener, WHITE + REAL),
        ("Extended Kalman smoother, told the level", extended_kalman, WHITE),
        ("`tvar` on the whole band, told the level", whole_band, WHITE),
        ("Denoiser, told the level", denoise, WHITE),
        ("Denoiser, tracking the noise", partial(denoise, told=False), WHITE + REAL),
    ]:
        cells, cpu = score(method, clips, conditions, intelligibility=True)
        yield [name, *cells, *[""] * (6 - len(cells)), cpu]


def parts(clips):
    model = Design().model
    grid = Design(steps=(3,), guided=False)
    fine = grid._replace(model=replace(model, every=1))
    flat = replace(model, drift=0, coefficient_std=0)
    for name, options in [
        ("Filter in 48 bands, a knot every step", {"design": fine, "smoothing": False}),
        ("+ smoothing", {"design": fine}),
        ("+ a knot every 4 steps, held", {"design": grid}),
        ("(or linear)", {"design": grid._replace(model=replace(model, interpolation="linear"))}),
        ("(or spline)", {"design": grid._replace(model=replace(model, interpolation="spline"))}),
        ("(or with a backward move a knot)", {"design": grid._replace(moves=1)}),
        ("(or with the coefficients fixed at 0)", {"design": grid._replace(model=flat)}),
        ("+ the loudness of nearby bands as input", {"design": grid._replace(guided=True)}),
    ]:
        cells, cpu = score(partial(denoise, **options), clips, WHITE)
        yield [name, *cells, cpu]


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
    arguments = parser.parse_args()
    use_one_core()
    paths = sorted(DATA.glob("speech/*.flac"))[: arguments.clips]
    if not paths:
        parser.error(f"there is no speech in {DATA}; set STREAMSMC_DATA")
    clips = [soundfile.read(path)[0] for path in paths]
    if arguments.soak:
        return print_table(["Minutes", "Gain (dB)", "Peak MB"], soak(clips, arguments.soak))
    titles = [f"{kind.replace('_', ' ').capitalize()}, {snr} dB" for kind, snr in WHITE + REAL]
    print_table(["Gain (dB) / STOI", *titles, "CPU"], compare(clips))
    print_table(["Gain (dB)", *titles[:3], "CPU"], parts(clips))
    print(f"The denoiser's delay is at most {Denoiser(RATE).delay * 1000:.0f} ms.")


if __name__ == "__main__":
    main()
