"""Fit the denoiser's source model: `python -m training.sources WORK SPEAKER...`.

Each SPEAKER is a folder of one person's clean speech at 16 kHz. WORK holds the spectra and a
checkpoint, from which a later run goes on. It needs `jax`.
"""

import argparse
import pickle
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import soundfile
from scipy import fft

from streamsmc.audio import separation, sources
from streamsmc.audio.sources import BANDS, CHANNELS, CONTEXT, GROUPS, SourceModel
from training import sounds

TICK = sounds.RATE // 1000
UTTERANCES, NOISES_OF_A_KIND = 600, 70
STARTS = separation.band_starts(TICK)
BINS = separation.WINDOW * TICK // 2 + 1
WIDTHS = np.diff(STARTS, append=BINS).astype("f4")
OCTAVES = np.log2(np.arange(BINS) + 1.5)


def transform(sound):
    frames = np.lib.stride_tricks.sliding_window_view(sound, separation.WINDOW * TICK)
    return fft.rfft((frames[:: separation.STEP * TICK] * separation.taper(TICK)).astype("f4"))


def pool(path, make, count, speakers):
    """Spectra [sound, frame, bin], made once."""
    if not path.exists():
        rng, clips = np.random.default_rng(list(path.name.encode())), speakers()
        np.save(path, [transform(sounds.unit(make(rng, clips))) for _ in range(count)])
    return np.load(path, mmap_mode="r")


def colour(rng, spectrum, decibels):
    """With a random tilt, and bumps both broad and narrow, at unit power."""
    curve = rng.normal(-0.1, 0.4) * OCTAVES
    for count, size in ((7, 1.0), (50, rng.uniform(0, 0.5))):
        curve += np.interp(OCTAVES, np.linspace(0, OCTAVES[-1], count), rng.normal(0, size, count))
    spectrum = spectrum * (10 ** (curve * decibels / 20)).astype("f4")
    return spectrum / np.linalg.norm(spectrum)


def example(rng, speech, noises):
    """By band: the mixture's power, its product with the speech, the speech's and the noise's."""

    def noise_of(kind):
        drawn = noises[kind][rng.integers(NOISES_OF_A_KIND)]
        plain = kind in (sounds.steady, sounds.hiss)
        spread = 0 if plain and rng.random() < 0.35 else 8 if plain else 4
        return colour(rng, np.roll(drawn, rng.integers(len(drawn)), axis=0), spread)

    kinds, chances = list(sounds.NOISES), list(sounds.NOISES.values())
    clean = colour(rng, speech[rng.integers(len(speech))], 3.5)
    noise = noise_of(kinds[rng.choice(len(kinds), p=chances)])
    for _ in range(rng.choice(3, p=[0.4, 0.35, 0.25])):
        noise += noise_of(kinds[rng.integers(len(kinds))]) * 10 ** (rng.uniform(-20, -3) / 20)
    noise += noise_of(sounds.steady) * 10 ** (rng.uniform(-60, -20) / 20)
    noise *= 10 ** (-(rng.uniform(-3, 23) if rng.random() < 0.92 else rng.uniform(23, 50)) / 20)
    if rng.random() < 0.3:  # a sample of the noise, and then a stream that opens in mid-word
        lead = rng.integers(8, 2 * len(clean) // 3)
        clean[:lead], noise[:lead] = 0, noise[:lead] * 10 ** (rng.normal(0, 1.5) / 20)
    elif rng.random() < 0.25:  # a loud speaker, and then a quiet one
        clean[: rng.integers(3, len(clean) // 2)] *= 10 ** (rng.uniform(6, 24) / 20)
    if rng.random() < 0.2:  # a recorder often opens with a moment of near silence
        opening = slice(rng.integers(1, 9))
        noise[opening] *= (fade := 10 ** (rng.uniform(-70, -15) / 20))
        clean[opening] *= fade
    if rng.random() < 0.1:  # a machine starts or stops
        before, after = np.split(noise, [rng.integers(len(noise) // 2)])
        (before if rng.random() < 0.7 else after)[:] *= 10 ** (rng.uniform(-20, -5) / 20)
    mixed = clean + noise
    pairs = (mixed, mixed), (mixed, clean), (clean, clean), (noise, noise)
    products = [a.real * b.real + a.imag * b.imag for a, b in pairs]
    present = np.arange(BANDS) < (BANDS if rng.random() < 0.8 else rng.choice([18, 36, 52, 62, 70]))
    return np.add.reduceat(products, STARTS, axis=2) / WIDTHS * 1e4 + 1e-15, present.astype("f4")


def loss(weights, powers, present):
    """Minus the gain in dB, with lesser terms for quiet speech and for the noise's likelihood."""
    model = SourceModel(BANDS, weights, jnp, jax.lax.scan, present)
    speech, steady, transient = model.update(jnp.log(powers[0]))
    noise = jnp.logaddexp(steady[..., None], transient)
    widths, total, gains = WIDTHS * present, 0.0, []
    for k, (rows, importance) in enumerate([(slice(0, -1), 1.0), (slice(1, None), 0.25)]):
        mixed, cross, clean, true_noise = powers[:, rows]
        share = jax.nn.sigmoid(speech[1:, :, k] - noise[1:, :, k])
        # Written in terms of the noise, so that a tiny error is not lost to rounding.
        error = (1 - share) ** 2 * clean + share**2 * true_noise
        error = jnp.maximum(error - 2 * share * (1 - share) * (cross - clean), 0)
        left = jnp.sum(error * widths) / jnp.sum(true_noise * widths)
        gains.append(-10 * jnp.log10(left + 0.02))
        emphasis = widths**0.5 / (clean + 0.3 * true_noise + 1e-3 * mixed.mean()) ** 0.6
        quiet = jnp.log10(jnp.sum(error * emphasis) / jnp.sum(true_noise * emphasis) + 0.01)
        misfit = noise[1:, :, k] + 9 * jax.nn.softplus(jnp.log(true_noise / 8) - noise[1:, :, k])
        total += importance * (-gains[-1] + 3 * quiet + 0.5 * jnp.mean(misfit * present))
    return total, gains[0]


def first_weights(rng):
    layers = len(sources.FIRST_LAYERS + sources.SECOND_LAYERS)
    shapes = {f"layer{k}": (4 * CHANNELS, CHANNELS, 0.6) for k in range(layers)}
    shapes |= {
        "input": (10, CHANNELS, 1),
        "middle": (8, CHANNELS, 1),
        "place": (BANDS, CHANNELS, 1),
    }
    shapes |= {"steady": (CHANNELS, 3, 0.1), "output": (CHANNELS, 4, 0.1)}
    shapes |= {"gather": (GROUPS * CHANNELS, CONTEXT, 0.5), "mix": (3 * CONTEXT, CONTEXT, 1)}
    shapes |= {"scatter": (CONTEXT, GROUPS * CHANNELS, 0.2)}
    return {k: rng.normal(0, s / m**0.5, (m, n)).astype("f4") for k, (m, n, s) in shapes.items()}


class Soap:
    """Adam in the eigenvectors of a matrix's gradients (Vyas and others, 2024)."""

    def __init__(self, rows, columns):
        self.count, self.mean, self.square = 0, 0.0, 0.0
        self.covariances = [np.zeros((rows, rows)), np.zeros((columns, columns))]

    def move(self, slope):
        for covariance, side in zip(self.covariances, (slope, slope.T), strict=True):
            covariance += 0.005 * (side @ side.T - covariance)
        if self.count % 10 == 0 or self.count < 10:
            self.axes = [np.linalg.eigh(covariance)[1] for covariance in self.covariances]
        left, right = self.axes
        self.count += 1
        self.mean += (slope - self.mean) / min(self.count, 12)
        self.square += ((left.T @ slope @ right) ** 2 - self.square) / min(self.count, 100)
        turned = left.T @ self.mean @ right / (np.sqrt(self.square) + 1e-8)
        return left @ turned.clip(-1, 1) @ right.T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path)
    parser.add_argument("speakers", type=Path, nargs="+")
    parser.add_argument("--steps", type=int, default=8800)
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop after this long")
    arguments = parser.parse_args()
    work, deadline = arguments.work, time.monotonic() + arguments.seconds
    jax.config.update("jax_compilation_cache_dir", str(work / "compiled"))

    def speakers():
        return [[soundfile.read(p)[0] for p in sorted(s.iterdir())] for s in arguments.speakers]

    speech = pool(work / "speech.npy", sounds.speech, UTTERANCES, speakers)
    noises = {
        kind: pool(work / f"{kind.__name__}.npy", kind, NOISES_OF_A_KIND, speakers)
        for kind in sounds.NOISES
    }
    differentiate = jax.jit(jax.grad(loss, has_aux=True))
    if (checkpoint := work / "checkpoint.pickle").exists():
        step, weights, optimisers = pickle.loads(checkpoint.read_bytes())
    else:
        step, weights = 0, first_weights(np.random.default_rng(0))
        optimisers = {name: Soap(*matrix.shape) for name, matrix in weights.items()}
    gains = []
    while step < arguments.steps and (not gains or time.monotonic() < deadline):
        rng, step = np.random.default_rng(step), step + 1
        slopes, gain = jax.device_get(differentiate(weights, *example(rng, speech, noises)))
        size = np.sqrt(sum(np.sum(slope**2) for slope in slopes.values()))
        rate = 5e-3 * min(step / 50, 0.01 + 1.3 * (1 - step / arguments.steps), 1)
        for name, matrix in weights.items():
            matrix -= rate * (optimisers[name].move(slopes[name] / max(size, 5)) + 0.02 * matrix)
        gains.append(gain)
    checkpoint.write_bytes(pickle.dumps((step, weights, optimisers)))
    np.savez(work / "sources.npz", **weights)
    print(f"Step {step}: a mean gain of {np.mean(gains):.2f} dB. The weights are in {work}.")


if __name__ == "__main__":
    main()
