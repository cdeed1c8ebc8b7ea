"""Exact answers, computed by other means than the library's."""

import numpy as np
from scipy import linalg, stats


def gaussian_posterior(mean, cov, dynamics, sensors, ys):
    """Condition the joint Gaussian of a whole series on its readings, with no recursion.

    `dynamics[t]` is (F, b, Q) for the move into step t + 1, and `sensors[t]` is (H, c, R).
    Returns means [t, d], the covariance [t, d, s, e], and the log-likelihood.
    """
    count, size = len(ys), len(mean)
    chain = np.eye(count * size)
    for t, (matrix, _, _) in enumerate(dynamics):
        chain[(t + 1) * size : (t + 2) * size, t * size : (t + 1) * size] = -np.asarray(matrix)
    spread = np.linalg.inv(chain)
    means = spread @ np.concatenate([mean, *[offset for _, offset, _ in dynamics]])
    prior = spread @ linalg.block_diag(cov, *[noise for *_, noise in dynamics]) @ spread.T
    seen = ~np.isnan(np.ravel(ys))
    reads = linalg.block_diag(*[matrix for matrix, _, _ in sensors])[seen]
    residual = (np.ravel(ys) - np.concatenate([c for _, c, _ in sensors]))[seen] - reads @ means
    noise = linalg.block_diag(*[noise for *_, noise in sensors])[np.ix_(seen, seen)]
    total = reads @ prior @ reads.T + noise
    gain = np.linalg.solve(total, reads @ prior).T
    return (
        (means + gain @ residual).reshape(count, size),
        (prior - gain @ reads @ prior).reshape(count, size, count, size),
        stats.multivariate_normal(cov=total).logpdf(residual),
    )


def marginal_stds(cov):
    return np.sqrt(np.einsum("titi->ti", cov))


def chain_posterior(initial, transitions, likelihoods):
    """Forward-backward on a finite chain, or on a fine grid.

    `transitions[t][i, j]` leads from i at step t to j. Returns the filtered and the smoothed
    probabilities [t, state], and the log-likelihood.
    """
    filtered, log_likelihood = [], 0.0
    for t, likelihood in enumerate(likelihoods):
        joint = (filtered[-1] @ transitions[t - 1] if t else initial) * likelihood
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed, future = np.array(filtered), np.ones(len(initial))
    for t in reversed(range(len(likelihoods) - 1)):
        future = transitions[t] @ (likelihoods[t + 1] * future)
        future /= future.max()
        smoothed[t] *= future / (smoothed[t] @ future)
    return np.array(filtered), smoothed, log_likelihood


def moments(probabilities, grid):
    mean = probabilities @ grid
    return mean, np.sqrt(np.maximum(probabilities @ grid**2 - mean**2, 0))


def growth_posterior(ys, q=10.0, r=1.0, points=700):
    """The grid, then `chain_posterior` on it, for the growth model."""
    grid = np.linspace(-35, 35, points)
    width = grid[1] - grid[0]

    def transition(t):
        drift = grid / 2 + 25 * grid / (1 + grid**2) + 8 * np.cos(1.2 * t)
        return width * np.exp(-((grid - drift[:, None]) ** 2) / (2 * q)) / np.sqrt(2 * np.pi * q)

    likelihoods = [np.nan_to_num(stats.norm.pdf(y, grid**2 / 20, r**0.5), nan=1) for y in ys.flat]
    initial = width * stats.norm.pdf(grid, 0, q**0.5)
    return grid, *chain_posterior(initial, [transition(t) for t in range(1, len(ys))], likelihoods)


def assert_unbiased(replicates, exact, slack=0.0, ceiling=None):
    """The replicates' average is within five standard errors, plus `slack` for O(1/N) bias.

    Noise would widen that allowance, so no standard error may be over `ceiling`. By default that
    is 5% of the exact values' root mean square.
    """
    replicates = np.asarray(replicates)
    assert (replicates != replicates[0]).any(), "nothing is random: did an exact method run?"
    error = replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
    if ceiling is None:
        ceiling = 0.05 * np.sqrt(np.mean(np.square(exact)))
    assert np.all(error <= ceiling), f"too noisy to tell: a standard error is {np.max(error):.2g}"
    excess = np.abs(replicates.mean(axis=0) - exact) / (5 * error + slack + 1e-12)
    assert np.all(excess <= 1), f"off by {np.max(excess):.2f} times the allowance"
