"""Joint realisations, drawn backwards: one branch at a time, which learns the state just drawn."""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import backward, kalman, report
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import derive, generator

LEVEL, SLOPE, OUTLIER, JUMP = range(4)
ENSEMBLE = 48  # the fewest draws from which to measure how later states depend on an earlier one


@kernel
def draw(
    settings: Any,
    memory: Any,
    ring: np.ndarray,
    first: int,
    count: int,
    key: int,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Fill `out[step, path, part]` for steps from `first`, given `count` steps."""
    (branches, candidates, found), period = room, settings.period
    for path in range(out.shape[1]):
        step, later, earlier = ring[(count - 1) % len(ring)], branches[0], branches[1]
        size = backward.open_branches(settings, memory, step, True, later)
        held = report.latest_hold(settings, memory, step)
        for t in range(count - 1, first - 1, -1):
            rng = generator(derive(key, t, 0), path)
            k = _choose(later[:size], rng.uniform())
            branch, chosen = later[k], later[k : k + 1]
            hypothesis = step.hypotheses[branch.hypothesis]
            options = report.explain(settings, memory, step, chosen, held, candidates, found[0])
            shown = candidates[_choose(candidates[:options], rng.uniform())]
            on_level = kalman.point(step.reading, rng.normal(), rng.normal())
            on_slope = kalman.point(step.reading, rng.normal(), rng.normal())
            if t - first < len(out):
                level, slope = _sample(kalman.load(shown), on_level, on_slope)
                row, unit = out[t - first, path], step.unit if memory.survey.count else np.nan
                row[LEVEL], row[SLOPE] = (
                    (shown.level if settings.counter else level) * unit,
                    slope * unit,
                )
                row[OUTLIER], row[JUMP] = shown.erases, rng.uniform() < found[0].jump
            if t == first:
                break
            state = backward.smoothed(hypothesis, branch, hypothesis.age, branch.ahead, period)
            if state.level_var < np.inf and not (hypothesis.age and branch.sudden):
                level, slope = _sample(state, on_level, on_slope)
                sharpness = 1e9 / state.slope_var if state.slope_var > 1e-100 else 0.0
                exact = kalman.Evidence(level, 1e-9 * state.level_var, 0.0, slope, sharpness)
                if not (hypothesis.age and settings.counter):
                    backward.keep(branch, exact)
                    branch.ahead = 0.0
            before = ring[(t - 1) % len(ring)]
            if step.fresh:
                size = backward.open_branches(settings, memory, step, False, earlier)
            else:
                size = backward.retreat(settings, step, before, chosen, earlier)
            held = step.held if step.seen else held
            step, later, earlier = before, earlier, later


def attach(draws: np.ndarray, ends: np.ndarray, period: float) -> np.ndarray:
    """Make one path go on from each of the `ends[path, part]`, which have a level and a slope.

    The first step of `draws[step, draw, part]` is that of the ends. Draws are paired with them in
    order of level, and then moved by the regression of each step on the first (Matheron's rule).
    """
    draws, count = draws.copy(), len(ends)
    origin = draws[:, :1, :OUTLIER]
    offsets, wanted = draws[:, :, :OUTLIER] - origin, ends - origin[0]
    if period:
        for values in (offsets, wanted):
            values[..., LEVEL] = kalman.apart(values[..., LEVEL], 0.0, period)
    sizes = np.abs(offsets[0]).max(axis=0)
    if not (np.isfinite(offsets).all() and np.isfinite(wanted).all()):
        return draws[1:, :count]
    offsets_first, wanted = (
        values / np.where(sizes > 0, sizes, 1.0) for values in (offsets[0], wanted)
    )
    pairs = np.argsort(offsets_first[:count, LEVEL].real)[
        np.argsort(np.argsort(wanted[:, LEVEL].real))
    ]
    gains = np.linalg.pinv(offsets_first - offsets_first.mean(axis=0), rcond=1e-3)
    # An end that no draw comes near was on an explanation that later readings have ruled out.
    misses = wanted - offsets_first[pairs]
    misses *= np.abs(misses).max(axis=1, keepdims=True) < 3
    paths = draws[1:, pairs]
    paths[:, :, :OUTLIER] += misses @ (gains @ offsets[1:])
    return paths


@inline
def _choose(options: np.ndarray, uniform: float) -> int:
    total = 0.0
    for k in range(len(options)):
        total += options[k].weight
    left = uniform * total
    for k in range(len(options)):
        left -= options[k].weight
        if left <= 0:
            return k
    return len(options) - 1


@inline
def _sample(belief: kalman.Belief, on_level: Any, on_slope: Any) -> tuple[Any, Any]:
    """A level and slope, from two standard normal draws."""
    std = np.sqrt(belief.level_var) if belief.level_var < np.inf else 0.0
    lean = belief.cross_var / std if std else 0.0
    rest = np.sqrt(max(belief.slope_var - lean * lean, 0.0))
    return belief.level + on_level * std, belief.slope + on_level * lean + on_slope * rest
