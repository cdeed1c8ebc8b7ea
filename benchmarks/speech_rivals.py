"""The methods that the speech benchmark runs beside ours. Some need the extra `benchmarks`."""

import numpy as np
from scipy.signal import ShortTimeFFT, resample_poly

from streamsmc.math.compiling import kernel


def wiener(noisy, noise):
    """Decision-directed: 32 ms square-root Hann frames, half overlap, alpha 0.9, floor -25 dB."""
    transform = ShortTimeFFT(np.sin(np.pi * np.arange(512) / 512), 256, 1)
    spectra = transform.stft(noisy)
    level, earlier = np.mean(np.abs(transform.stft(noise)) ** 2, axis=1), 0.0
    for frame in spectra.T:
        ratio = np.abs(frame) ** 2 / level
        prior = np.maximum(0.9 * earlier + 0.1 * (ratio - 1).clip(0), 10**-2.5)
        frame *= prior / (1 + prior)
        earlier = np.abs(frame) ** 2 / level
    return transform.istft(spectra, k1=len(noisy))


def log_mmse(noisy, _):
    """Ephraim and Malah's estimator, which learns the noise from the first 120 ms and in pauses."""
    with np.errstate():  # importing it makes every underflow an error
        from logmmse import logmmse
    found = logmmse(np.pad(noisy, (0, 640)).astype(np.float32), 16000)
    return found[: len(noisy)].astype(float)


def rnnoise(noisy, _):
    """Valin's network, which runs at 48 kHz with a delay of two frames."""
    from pyrnnoise import rnnoise as library

    size, state = library.FRAME_SIZE, library.create()
    sound = (resample_poly(np.pad(noisy, (0, size)), 3, 1).clip(-1, 1) * 32767).astype(np.int16)
    frames = np.split(sound, range(size, len(sound), size))
    found = np.concatenate([library.process_mono_frame(state, frame)[0] for frame in frames])
    library.destroy(state)
    return resample_poly(found[2 * size :] / 32767, 1, 3)[: len(noisy)]


def extended_kalman(noisy, noise, order=16, lag=24, drift=0.005, memory=100):
    """A fixed-lag smoother whose state is the last samples and random-walk AR coefficients."""
    ys = np.append(noisy / noise.std(), np.zeros(lag))
    return _extended_kalman(ys, order, lag, drift, memory)[lag:] * noise.std()


@kernel
def _extended_kalman(ys, order, lag, drift, memory):
    """In units of the noise. The excitation follows the innovations' excess power."""
    first = lag + 1
    size = first + order
    mean, covariance, cross = np.zeros(size), 0.01 * np.eye(size), np.zeros(size)
    out, excess = np.empty(len(ys)), 1.0
    for t in range(len(ys)):
        cross[:] = 0
        predicted = variance = 0.0
        for k in range(order):
            predicted += mean[first + k] * mean[k]
            for j in range(size):
                cross[j] += mean[first + k] * covariance[k, j] + mean[k] * covariance[first + k, j]
        for k in range(order):
            variance += mean[first + k] * cross[k] + mean[k] * cross[first + k]
        error = ys[t] - predicted
        excess += (error * error - variance - 1 - excess) / memory
        for i in range(lag, 0, -1):
            mean[i], cross[i] = mean[i - 1], cross[i - 1]
            for j in range(size):
                covariance[i, j] = covariance[i - 1, j - 1 if 0 < j <= lag else j]
        mean[0], cross[0] = predicted, variance + max(excess, 0.01)
        for j in range(size):
            covariance[0, j] = covariance[j, 0] = cross[j]
        for k in range(first, size):
            covariance[k, k] += drift**2
            for j in range(first):
                covariance[k, j] = covariance[j, k]
        for i in range(size):
            pull = cross[i] / (cross[0] + 1)
            mean[i] += pull * error
            for j in range(size):
                covariance[i, j] -= pull * cross[j]
        out[t] = mean[lag]
    return out
