"""Joint realisations that join across blocks (after Duffield and Singh, 2022).

A path keeps the knots that its last block depended on, of which a is the latest. It goes on along
a new trajectory whose next knot is k, coming from a', with probability proportional to
link(a, k) / link(a', k), over the readings that are still to be explained.
"""

import numpy as np

from streamsmc.engines.variable_rate.backward import Chains
from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.segments import copy_knot, knot_at, link
from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import TIME

_CANDIDATES = 256


def stitch(
    laws: Laws,
    steps: np.ndarray,
    chains: Chains,
    ends: np.ndarray,
    joined: bool,
    rng: np.random.RandomState,
) -> Chains:
    """One chain for each of the segments `ends`, which were in force at the first of the steps."""
    order, paths = rng.permutation(len(chains.stops)), []
    for number, end in enumerate(ends):
        candidates = np.take(order, number + np.arange(min(_CANDIDATES, len(order))), mode="wrap")
        if not joined:
            paths.append(chains.knots[chains.starts[candidates[0]] : chains.stops[candidates[0]]])
            continue
        kept = end if laws.loops["looks_ahead"][0] else end[:1]
        if kept[-1, 0] > steps[-1, TIME]:
            paths.append(kept.copy())
            continue
        scores, nexts = np.empty(len(candidates)), np.empty(len(candidates), np.int64)
        _score(laws, steps[1:], chains, candidates, kept, steps[0, TIME], scores, nexts)
        best = np.argmax(np.nan_to_num(scores, nan=-np.inf) + rng.gumbel(size=len(scores)))
        paths.append(np.vstack([kept, chains.knots[nexts[best] : chains.stops[candidates[best]]]]))
    bounds = np.cumsum([0, *map(len, paths)])
    return Chains(np.vstack(paths), bounds, bounds[1:].copy())


@kernel
def _score(
    laws: Laws,
    steps: np.ndarray,
    chains: Chains,
    candidates: np.ndarray,
    kept: np.ndarray,
    boundary: float,
    scores: np.ndarray,
    nexts: np.ndarray,
) -> None:
    pair, since = np.empty((2, kept.shape[1])), max(boundary, kept[-1, 0])
    copy_knot(pair, 0, kept, len(kept) - 1)
    for c in range(len(candidates)):
        start, stop = chains.starts[candidates[c]], chains.stops[candidates[c]]
        k = nexts[c] = start + knot_at(chains.knots[start:stop], since) + 1
        copy_knot(pair, 1, chains.knots, k)
        own = link(laws, steps, chains.knots[k - 1 : k + 1], since) if k > start else np.inf
        scores[c] = link(laws, steps, pair, since) - own
