"""The variable-rate filter as an object: its buffers, and what happens between kernel calls."""

from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, Options, new_summaries
from streamsmc.core.health import (
    COLLAPSES_IN_A_ROW,
    EFFECTIVE_SIZE,
    LOG_LIKELIHOOD,
    PATIENCE,
    health_of,
    new_totals,
    tally,
)
from streamsmc.core.lazy import lazy
from streamsmc.core.reliability import LOST_TRACK
from streamsmc.core.summaries import summarize
from streamsmc.engines.variable_rate import forward
from streamsmc.engines.variable_rate.compiled import CompiledKnots, Laws
from streamsmc.engines.variable_rate.proposals import workspace
from streamsmc.engines.variable_rate.rejuvenation import redraw_next_knot, rejuvenate
from streamsmc.engines.variable_rate.segments import describe
from streamsmc.engines.variable_rate.tree import allocate, prune, room
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import DT, INDEX, TIME
from streamsmc.modeling.kernels import run
from streamsmc.smc.resampling import address_of

HISTORY = 256  # readings held beyond the window, so that the knots among them can still move
_OUTAGE = 32  # times that one step may fill the tree, before the filter starts again
_BEGIN, _MOVE, _REDRAW, _PROJECT = range(302, 306)


class KnotFilter:
    """The forward half of an `Engine`.

    `seal` is called before old knots are dropped, so that a subclass can finish with them.
    """

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        self.model, self.options = model, options
        self.compiled = compiled = CompiledKnots(model)
        self.names, self.input_names = compiled.outline.names, compiled.outline.input_names
        self.observation_size = compiled.observation_size
        self.behaviour = compiled.outline.behaviour
        self.moves = options.moves or getattr(model, "default_moves", 0)

        count, self.held = options.particles, options.capacity + HISTORY
        nodes = count * ((32 if self.moves else 12) + options.capacity // 16)
        self.tree = allocate(nodes, compiled.width, count)
        self.cloud = np.zeros((2, compiled.width, count))
        self.weights, self.log_weights = np.zeros((2, count))
        self.seed, self.totals = np.array([seed]), new_totals(count)
        # Each step is stored twice, so that any run of them is contiguous.
        self.rows = np.zeros((2 * self.held, compiled.step_size))
        self.doubted = np.zeros((PATIENCE, compiled.step_size))
        self.origin = np.zeros(1)
        self.begun = np.zeros(1, np.int64)  # the step of the first knot
        self.settled = np.zeros(1, np.bool_)  # whether that knot is there to stay
        self.paced = np.array([not hasattr(model, "paced")])
        # The alarms of each step held. `misfits` stays empty unless readings are to be checked.
        self.flags, self.misfits = np.zeros(self.held, np.uint8), np.zeros(0)
        self.work = workspace(compiled.width, compiled.step_size)

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = ["cloud", "weights", "log_weights", "seed", "totals"]
        own += ["rows", "doubted", "origin", "begun", "settled"]
        tree = {f"tree.{name}": array for name, array in self.tree._asdict().items()}
        found = {name: getattr(self, name) for name in own} | tree
        if hasattr(self.model, "paced"):
            found |= {"paced": self.paced, "parameters": self.compiled.parameters}
            found["spreads"] = self.compiled.spreads
        return found

    @property
    def health(self) -> tuple[float, float, int]:
        return health_of(self.totals)

    @lazy
    def laws(self) -> Laws:
        wanted = {
            "filter": True,
            "links": self.options.method == "backward" or self.options.paths,
            "readings": self.compiled.outline.looks_ahead or self.options.paths,
            "moves": self.moves,
            "simulate": len(self.misfits),
        }
        return self.compiled.laws(self.origin, self.held, *filter(wanted.get, wanted))

    def seal(self, stop: int, count: int) -> None:
        """Called just before the knots of the steps before `stop` are dropped."""

    def key(self, step: int, purpose: int) -> int:
        return derive(self.seed[0], step, purpose)

    def steps(self, first: int, stop: int) -> np.ndarray:
        """The steps of this range that came since the first knot."""
        first = max(first, int(self.begun[0]))
        return self.rows[first % self.held :][: stop - first]

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        done = overflows = 0
        while done < len(steps):
            t = int(steps[done, INDEX])
            if not self.paced[0] and steps[done, DT] > 0:
                self._adapt_to_interval(t, steps[done, DT])
            if not self.settled[0]:
                self._begin(steps[done])
            batch = steps[done : done + (HISTORY if self.settled[0] and self.paced[0] else 1)]
            taken, reason = self._advance(batch, summaries[done:])
            done, overflows = done + taken, 0 if taken else overflows
            if reason == forward.COLLAPSED:
                self._handle_collapse(steps[done : done + 1], summaries[done:])
                done += 1
            elif reason == forward.FULL:
                overflows += 1
                self._make_room(t + taken)
                self.settled[0] = overflows < _OUTAGE

    def summarize_cloud(self, step: np.ndarray, cloud: np.ndarray, weights: np.ndarray) -> Any:
        out, states = new_summaries(1, len(self.names))[0], self._filter.states
        describe(self.laws, step, cloud, states)
        summarize(states, weights, self.options.tail, out)
        return out

    def predict(self, steps: np.ndarray) -> np.ndarray:
        laws, cloud, weights = self.laws, self.cloud.copy(), self.weights
        if not steps[0, INDEX]:
            laws = laws._replace(origin=steps[:1, TIME].copy())
            weights = np.full(len(weights), 1 / len(weights))
            draw_first(self.compiled, laws, steps[0], cloud, self.key(0, _BEGIN))
        summaries = []
        for step in steps:
            project(laws, cloud, step, self.key(int(step[INDEX]), _PROJECT))
            summaries.append(self.summarize_cloud(step, cloud, weights))
        return np.array(summaries)

    def _advance(self, steps: np.ndarray, summaries: np.ndarray) -> tuple[int, int]:
        taken, reason = forward.advance(self._filter, self.laws, self.tree, steps, summaries)
        self._store(steps[:taken])
        if reason == forward.RESAMPLED:
            count = int(steps[taken - 1, INDEX]) + 1
            recent, key = self.steps(count - HISTORY, count), self.key(count, _MOVE)
            if self.moves:
                if room(self.tree) < 4 * len(self.weights):
                    self._make_room(count)
                rejuvenate(self.laws, recent, self.work, self.tree, self.cloud, self.moves, key)
            redraw_next_knot(self.laws, recent, self.cloud, self.key(count, _REDRAW))
            if len(summaries):
                summaries[taken - 1] = self.summarize_cloud(recent[-1], self.cloud, self.weights)
                summaries[taken - 1, ALARMS, 0] = self.flags[(count - 1) % self.held]
        return taken, reason

    def _store(self, steps: np.ndarray) -> None:
        slots = steps[:, INDEX].astype(np.intp) % self.held
        self.rows[slots] = self.rows[slots + self.held] = steps

    def _begin(self, step: np.ndarray, count: int | None = None) -> None:
        """Start every chain afresh, with a knot at this step. `count` steps have been taken."""
        t, tree, particles = int(step[INDEX]), self.tree, len(self.weights)
        if t:
            self.seal(t, count or t)
        self.origin[0], self.begun[0] = step[TIME], t
        gains = draw_first(self.compiled, self.laws, step, self.cloud, self.key(t, _BEGIN))
        if not np.isfinite(total := normalize(gains, self.weights)):
            gains[:], self.weights[:], total = 0.0, 1 / particles, np.log(particles)
        self.log_weights[:] = gains - total
        self.totals[LOG_LIKELIHOOD] += total - np.log(particles)
        tree.knots[:particles], tree.leaves[:] = self.cloud[0].T, np.arange(particles)
        tree.parents[:particles], tree.weights[:particles], tree.written[:particles] = -1, 0, t
        tree.used[0] = particles
        prune(tree, -np.inf, t)  # drops nothing; it is compiled now, and not in mid-stream
        # A model with a proposal has a vague initial law, and so waits for its first reading.
        blank = np.isnan(step[-self.observation_size :]).all()
        self.settled[0] = not (blank and hasattr(self.model, "initial_proposal"))

    def _adapt_to_interval(self, count: int, dt: float) -> None:
        """Switch to `model.paced(dt)` once the first interval between readings is known.

        The readings so far are filtered again under it.
        """
        self.paced[0] = True
        if (model := self.model.paced(float(dt))) == self.model:
            return
        compiled = CompiledKnots(model)
        self.compiled.parameters[:] = compiled.parameters
        self.compiled.spreads[:] = compiled.spreads
        if self.settled[0]:
            self.totals[LOG_LIKELIHOOD] = 0.0
            self._restart_from(self.steps(count - HISTORY, count).copy(), count)

    def _restart_from(self, steps: np.ndarray, count: int) -> None:
        """Start afresh at the first of `steps`, and filter those before step `count` again."""
        self._begin(steps[0], count)
        for row in range(count - int(steps[0, INDEX])):
            self._take_step(steps[row : row + 1], new_summaries(0, len(self.names)))

    def _handle_collapse(self, step: np.ndarray, summaries: np.ndarray) -> None:
        """Skip a reading that no particle explains.

        After PATIENCE such readings in a row, believe them instead: restart from the first.
        """
        collapses, t = int(self.totals[COLLAPSES_IN_A_ROW]), int(step[0, INDEX])
        tally(totals := self.totals.copy(), -np.inf)
        if collapses < PATIENCE:
            self.doubted[collapses] = step[0]
        else:  # the readings were right after all, so go back to the first of them
            recent = self.doubted[self.doubted[:, INDEX] >= max(t - HISTORY, self.begun[0])]
            first = int(recent[0, INDEX]) if len(recent) else t
            again = np.vstack([self.steps(first, t), step])
            again[recent[:, INDEX].astype(int) - first] = recent
            self._restart_from(again, t)
            totals[COLLAPSES_IN_A_ROW] = 0
        self._take_step(step, summaries)
        self.flags[t % self.held] |= LOST_TRACK
        summaries[:1, ALARMS, 0] = self.flags[t % self.held]
        totals[EFFECTIVE_SIZE] = self.totals[EFFECTIVE_SIZE]
        self.totals[:] = totals  # the steps taken again have been counted already

    def _take_step(self, step: np.ndarray, summaries: np.ndarray) -> None:
        """Take one step, and treat its reading as missing if no particle explains it."""
        step = step.copy()
        while not (outcome := self._advance(step, summaries))[0]:
            if outcome[1] == forward.FULL:
                self._make_room(int(step[0, INDEX]))
            else:
                step[0, -self.observation_size :] = np.nan

    def _make_room(self, count: int) -> None:
        """Drop the knots that no estimate needs, and then the oldest, until a third is free."""
        window = max(count - self.options.capacity, 0)
        depth = min(count - int(self.begun[0]), self.held if self.moves else count - window)
        while True:
            first = count - depth
            if first > window:
                self.seal(first, count)
            since = self.steps(first, count)[0, TIME] if depth else np.inf
            prune(self.tree, since, max(first, window))
            if 3 * room(self.tree) >= len(self.tree.parents):
                return
            depth //= 2

    @lazy
    def _filter(self) -> forward.Filter:
        options, states = self.options, np.zeros((len(self.names), len(self.weights)))
        whole = (address_of(options.resampling), self.observation_size)
        settings = np.array([(*whole, options.resample_below, options.tail)], forward.SETTINGS)
        arrays = (self.seed, self.totals, self.cloud, self.log_weights, self.weights, states)
        return forward.Filter(settings, *arrays, self.flags, self.misfits)


def draw_first(
    compiled: CompiledKnots, laws: Laws, step: np.ndarray, cloud: np.ndarray, key: int
) -> np.ndarray:
    """Draw each chain's first two knots. Returns their log weights."""
    gains = np.zeros(cloud.shape[2])
    complete = not np.isnan(step[-compiled.observation_size :]).any()
    guided = complete and hasattr(compiled.model, "initial_proposal")
    loop = ("propose", "initial_proposal") if guided else ("draw", "initial")
    cloud[:] = 0.0
    cloud[0, 0] = step[TIME]
    run(compiled.address(*loop), laws.parameters, step, cloud, cloud[0, 1:], gains, key)
    forward.begin(laws, cloud, derive(key, 0, 0))
    return gains


def project(laws: Laws, cloud: np.ndarray, step: np.ndarray, key: int) -> None:
    if not forward.project(laws, cloud, step[TIME], key):
        limit = f"{forward.MOST_KNOTS:,}"
        raise ValueError(f"time {step[TIME]} is over {limit} knots away; take a shorter step")
