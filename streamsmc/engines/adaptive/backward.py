"""The backward pass: follow the filter's merges in reverse, with a backward filter on each branch.

A branch is one explanation of a step and of those after it. It carries the `Evidence` of the later
readings that it believes, which together with the filter's belief gives the smoothed one (Fraser
and Potter, 1969). Where branches meet, the heaviest goes on with the weight of all.
"""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import kalman, motions, small
from streamsmc.engines.adaptive.kalman import Belief, Evidence
from streamsmc.engines.adaptive.layout import CALM, HYPOTHESES, RESTING
from streamsmc.math.compiling import callee, inline

BRANCHES, _FEW = 24, 4


@callee
def open_branches(settings: Any, memory: Any, step: Any, latest: bool, branches: np.ndarray) -> int:
    """One branch for each of the latest hypotheses, or else for each before a fresh `step`."""
    count, heaviest = 0, 0.0
    for j in range(HYPOTHESES):
        heaviest = max(heaviest, memory.weights[j] if latest else step.parents[0, j])
    for j in range(HYPOTHESES):
        weight = (memory.weights[j] if latest else step.parents[0, j]) / heaviest
        if weight > settings.negligible:
            branch = branches[count]
            branch.hypothesis, branch.weight, branch.ahead = j, weight, 0.0
            keep(branch, Evidence(0 * step.reading, np.inf, 0.0, 0 * step.reading, 0.0))
            branch.motion, branch.drift, branch.sway, branch.damping = RESTING, 0.0, 0.0, np.inf
            branch.sudden, branch.secant = step.sudden, 0 * step.reading
            if latest:
                branch.motion, age = memory.motions[j], step.hypotheses[j].age
                branch.drift, branch.sway = motions.expected(settings, memory, j, age)
                branch.damping = motions.damping(settings, branch.motion, step.pace)
            count += 1
    return count


@callee
def retreat(settings: Any, step: Any, before: Any, later: np.ndarray, earlier: np.ndarray) -> int:
    """From the branches `later` of a step, make those of the step before. Returns how many."""
    count, heaviest, period = 0, 0.0, settings.period
    for k in range(len(later)):
        heaviest = max(heaviest, later[k].weight)
    # Many branches mean that the motions are alike, as at a stream's start. Few of them matter.
    least = settings.negligible * (max(len(later) / _FEW, 1.0) ** 2 if step.seen else 1.0)
    for k in range(len(later)):
        branch = later[k]
        place, hypothesis = branch.hypothesis, step.hypotheses[branch.hypothesis]
        if not hypothesis.age:
            future = evidence_at(branch, branch.ahead)
            keep(branch, kalman.observe(future, hypothesis.last, hypothesis.noise, period))
            branch.motion, branch.ahead, branch.sudden = place, 0.0, step.sudden
            branch.drift, branch.sway = hypothesis.drift, hypothesis.sway
            branch.damping = motions.damping(settings, place, step.pace)
            branch.last, branch.secant = hypothesis.last, step.secant
        branch.ahead += step.dt
        total = _weigh_parents(settings, step, before, branch)
        for i in range(HYPOTHESES):
            weight = branch.weight / heaviest * branch.shares[i] / total
            if weight > least:
                count = _join(earlier, count, branch, i, weight)
    return count


@inline
def _weigh_parents(settings: Any, step: Any, before: Any, branch: Any) -> float:
    """Set the branch's `shares`, and return their sum.

    A calm filter remembers long, so later readings say more of its parent than the merge knew.
    """
    shares, parents = branch.shares, step.parents[branch.hypothesis]
    likeliest, total, best = small.argmax(parents), 0.0, -np.inf
    review = branch.hypothesis == CALM and step.seen and parents[likeliest] < 254
    review = review and not settings.genealogy
    for i in range(HYPOTHESES):
        shares[i] = parents[i] * (i == likeliest or not settings.genealogy)
        if review and parents[i]:
            parent, child = before.hypotheses[i], step.hypotheses[CALM]
            belief = kalman.predict(kalman.load(parent), _way(branch, parent.age + step.dt))
            alone = Evidence(child.last, child.noise, 0.0, 0 * child.last, 0.0)
            shares[i] = kalman.log_fit(
                belief, evidence_at(branch, 0.0), settings.axes, settings.period
            )
            shares[i] -= kalman.log_fit(belief, alone, settings.axes, settings.period)
            best = max(best, shares[i])
    for i in range(HYPOTHESES):
        if review and parents[i]:
            shares[i] = parents[i] * np.exp(shares[i] - best) if np.isfinite(best) else parents[i]
        total += shares[i]
    return total


@inline
def _join(branches: np.ndarray, count: int, branch: Any, parent: int, weight: float) -> int:
    """Add a branch's way to this parent, or merge it with one that is alike."""
    place, lightest = 0, 0
    while place < count:
        other = branches[place]
        if (
            other.hypothesis == parent
            and other.motion == branch.motion
            and other.ahead == branch.ahead
        ):
            break
        lightest = place if other.weight < branches[lightest].weight else lightest
        place += 1
    total = weight
    if place < count:
        total = branches[place].weight = branches[place].weight + weight
    elif place == len(branches):
        place = lightest
    else:
        count += 1
        branches[place].own = 0.0
    if weight > branches[place].own:
        branches[place] = branch
        branches[place].hypothesis, branches[place].weight = parent, total
        branches[place].own = weight
    return count


@inline
def keep(branch: Any, evidence: Evidence) -> None:
    branch.value, branch.variance, branch.lead, branch.slope, branch.slope_precision = evidence


@inline
def evidence_at(branch: Any, ahead: float) -> Evidence:
    """What the branch says of the state at a time `ahead` of its next reading."""
    found = Evidence(
        branch.value, branch.variance, branch.lead, branch.slope, branch.slope_precision
    )
    if not ahead or branch.variance == np.inf:
        return found
    return kalman.retrodict(found, _way(branch, ahead))


@inline
def smoothed(hypothesis: Any, branch: Any, since: float, ahead: float, period: float) -> Belief:
    """The belief at a time `since` the hypothesis's last reading, and `ahead` of the branch's."""
    belief = kalman.load(hypothesis)
    if since and belief.level_var < np.inf:
        belief = kalman.predict(belief, _way(branch, since))
    return kalman.combine(belief, evidence_at(branch, ahead), period)


@inline
def _way(branch: Any, time: float) -> kalman.Passage:
    return kalman.passage(time, branch.drift, branch.sway, branch.damping)
