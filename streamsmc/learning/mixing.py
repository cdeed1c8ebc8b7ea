"""How well Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).

Each function takes draws [chain, draw]. Chains are cut in two, so that a drift counts against them,
and draws are replaced by the normal scores of their ranks, so that heavy tails do no harm.
"""

from statistics import NormalDist

import numpy as np


@np.errstate(all="ignore")
def r_hat(draws: np.ndarray) -> float:
    """The spread of all the draws over that within a chain. It is near 1 once they have mixed."""
    both = [_variances(_split(values)) for values in (draws, np.abs(draws - np.median(draws)))]
    return max(
        float(np.sqrt(pooled / within)) if within > 1e-20 else np.inf for within, pooled in both
    )


def effective_size(draws: np.ndarray) -> float:
    """How many independent draws would give as good a mean, by Geyer's (1992) monotone sequence."""
    chains = _split(draws)
    (within, pooled), length = _variances(chains), chains.shape[1]
    if within < 1e-20:
        return 1.0
    spectra = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectra)[:, :length].mean(axis=0) / (length - 1)
    correlations = 1 - (within - covariances) / pooled
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    return float(chains.size / max(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1, 1.0))


def _split(draws: np.ndarray) -> np.ndarray:
    kept = draws[:, draws.shape[1] % 2 :]
    _, places, counts = np.unique(kept, return_inverse=True, return_counts=True)
    shares = (counts.cumsum() - (counts - 1) / 2 - 3 / 8) / (kept.size + 1 / 4)
    return np.array([*map(NormalDist().inv_cdf, shares)])[places].reshape(2 * len(draws), -1)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)
