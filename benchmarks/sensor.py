"""How accurate `sensor` is, with nothing set: on real series, and on simulated ones."""

import argparse
import time
import warnings

import numpy as np

import streamsmc as smc
from benchmarks import real_sensors
from benchmarks.timing import print_table
from streamsmc.models import Sensor

LAG = real_sensors.LAG


def trend(rng, count, drift, sway):
    """Uneven times about 1 apart, and a level with these stds of drift and of change in slope."""
    gaps = rng.gamma(3, 1 / 3, count)
    turns = sway * np.sqrt(gaps) * rng.normal(size=count)
    bows = np.sqrt(drift**2 * gaps + sway**2 * gaps**3 / 12) * rng.normal(size=count)
    return np.cumsum(gaps), np.cumsum((np.cumsum(turns) - turns / 2) * gaps + bows)


def dirty(rng, count, drift, sway):
    """Unit noise, a step of 6 to 15 every 300 readings on average, and 2% spikes of 8 to 60."""

    def events(chance, least, most):
        sizes = rng.uniform(least, most, count) * rng.choice([-1, 1], count)
        return np.where(rng.random(count) < chance, sizes, 0.0)

    times, level = trend(rng, count, drift, sway)
    level = level + np.cumsum(events(1 / 300, 6, 15))
    return times, level, level + rng.normal(size=count) + events(0.02, 8, 60)


def clean(rng, count, drift, sway):
    times, level = trend(rng, count, drift, sway)
    return times, level, level + rng.normal(size=count)


def exponential_averages(times, ys):
    spans, found = np.geomspace(0.3, 100, 25), [np.full(25, ys[0])]
    for gap, y in zip(np.diff(times), ys[1:], strict=True):
        found.append(y + (found[-1] - y) * np.exp(-gap / spans))
    return np.transpose(found)


def kalman_smoothers(times, ys, drifts, sways):
    """Fixed-lag smoothers for unit noise, as [pair of drift and sway, reading]."""
    drifts, sways = np.reshape(drifts, (-1, 1, 1)), np.reshape(sways, (-1, 1, 1))
    mean, cov = np.zeros((len(drifts), 2, 1)), np.tile(np.diag([1e4, 1.0]), (len(drifts), 1, 1))
    means, priors, gains = [], [], []
    for gap, y in zip(np.diff(times, prepend=times[0]), ys, strict=True):
        move = np.array([[1, gap], [0, 1]])
        bending = np.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]])
        ahead = move @ cov @ move.T + drifts**2 * np.diag([gap, 0]) + sways**2 * bending
        gains.append(np.linalg.solve(ahead, move @ cov).mT)
        priors.append(move @ mean)
        gain = ahead[:, :, :1] / (ahead[:, :1, :1] + 1)
        mean, cov = priors[-1] + gain * (y - priors[-1][:, :1]), ahead - gain @ ahead[:, :1]
        means.append(mean)
    means, priors, gains = map(np.array, (means, priors, gains))
    found = means.copy()
    for _ in range(LAG):
        found[:-1] = means[:-1] + gains[1:] @ (found[1:] - priors[1:])
    return found[:, :, 0, 0].T


def sensor(times, level, ys, seed):
    """The RMSE, and the share of the truth within the band."""
    smoother = smc.Smoother(Sensor(), lag=LAG, seed=seed)
    found = smc.Estimates.concatenate([smoother.extend(ys, times), smoother.flush()]).columns()
    covered = (found["level_lower"] <= level) & (level <= found["level_upper"])
    return best([found["level"]], level), covered.mean()


def best(candidates, level):
    return min(np.sqrt(np.mean((found - level) ** 2)) for found in candidates)


def dirty_scores(seed, count, drift, sway):
    times, level, ys = dirty(np.random.default_rng(seed), count, drift, sway)
    grid = np.meshgrid(np.geomspace(0.01, 1, 9), [0, 1e-3, 1e-2, 3e-2])
    rivals = (
        real_sensors.rolling_medians(ys),
        exponential_averages(times, ys),
        kalman_smoothers(times, ys, *grid),
    )
    error, coverage = sensor(times, level, ys, seed)
    errors = [best(rival, level) for rival in rivals]
    return error, *errors, error / errors[0], coverage


def clean_scores(seed, count, drift, sway):
    times, level, ys = clean(np.random.default_rng(seed), count, drift, sway)
    error, coverage = sensor(times, level, ys, seed)
    ideal = best(kalman_smoothers(times, ys, drift, sway), level)
    return error, ideal, error / ideal, coverage


def costs(streams=200):
    """CPU time for a reading in bulk, in µs: a stream's first 48, and 48 much later."""
    times, _, ys = dirty(np.random.default_rng(0), 1048, 0.0, 0.003)
    smc.Smoother(Sensor(), lag=LAG).extend(ys, times)  # compiles
    spent = np.zeros(3)
    for _ in range(streams):
        smoother = smc.Smoother(Sensor(), lag=LAG)
        for k, part in enumerate(np.split(np.arange(len(ys)), [48, 1000])):
            start = time.process_time()
            smoother.extend(ys[part], times[part])
            spent[k] += (time.process_time() - start) / len(part)
    return (spent * 1e6 / streams)[[0, 2, 1]].tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=3000)
    parser.add_argument("--series", type=int, default=10)
    parser.add_argument("--draws", type=int, default=10, help="of blanks and spikes in real series")
    size = parser.parse_args()
    warnings.simplefilter("ignore", smc.AccuracyWarning)
    real_sensors.report(size.draws)
    print_table(["µs a reading: first 48", "A later 48", "In bulk"], [costs()])

    def rows(scores, cases):
        for case in cases:
            found = np.array([scores(seed, size.readings, *case) for seed in range(size.series)])
            yield *case, *found.mean(axis=0).tolist(), found[:, -2].max().item()

    print(f"RMSE in units of the noise: means of {size.series} series of {size.readings}.\n")
    ends = ["Ratio", "90% band covers", "Worst ratio"]
    rivals = ["Rolling median", "Exponential average", "Kalman smoother"]
    cases = [(0, 3e-4), (0, 3e-3), (0, 0.01), (0.03, 0), (0.1, 0)]
    print_table(["Dirty: drift", "Sway", "sensor", *rivals, *ends], rows(dirty_scores, cases))
    cases = [(0.01, 0), (0.1, 0), (1, 0), (5, 0), (0, 1e-4), (0, 0.01), (0, 1), (0.2, 0.01)]
    print_table(
        ["Clean: drift", "Sway", "sensor", "Kalman smoother", *ends], rows(clean_scores, cases)
    )


if __name__ == "__main__":
    main()
