"""The `Engine` that runs the shared loops. A subclass fills in the table of kernels."""

from typing import Any

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.core.health import collapse_level, health_of, new_totals
from streamsmc.core.lazy import lazy
from streamsmc.core.ring import AFRESH, Ring, allocate, slot_of
from streamsmc.core.sliding import Kernels
from streamsmc.core.snapshots import Arrays, Migration, Stored
from streamsmc.math.partials import Partial
from streamsmc.math.pinning import Pin
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, INPUTS
from streamsmc.smc import backward, diagnostics, forward
from streamsmc.smc.backward import Trajectories
from streamsmc.smc.draws import numpy_generator, resampled
from streamsmc.smc.exact_draws import weigh_all
from streamsmc.smc.monitor import REPLICAS, most_disagreement
from streamsmc.smc.moves import move
from streamsmc.smc.resampling import address_of
from streamsmc.smc.selection import least_share
from streamsmc.smc.state import Filter
from streamsmc.smc.stitching import stitch
from streamsmc.smc.table import SETTINGS, Table, address, enter
from streamsmc.smc.thinning import thin

_STITCH = 111
_STEPS, _SUMMARIES = np.empty((0, 0)), np.empty((0, 0, 0))


def add_monitor(engine: "SequentialMonteCarlo", stored: Stored) -> Arrays:
    """Version 2 has the alarms, which start at rest, and log weights in every engine."""
    old, ring, totals = stored.arrays, engine.ring, new_totals(0)
    arrays = {name: np.zeros_like(getattr(ring, name)) for name in ("flags", "disagreement")}
    arrays["misfits"] = np.zeros_like(engine.misfits)
    with np.errstate(divide="ignore"):
        arrays["log_weights"] = np.log(old["weights"][slot_of(ring, stored.count - 1)])
    observed = old["totals"][4] if len(old["totals"]) > len(totals) else stored.count > 0
    return arrays | old | {"totals": np.append(old["totals"][: len(totals)], [observed, 0.0])}


class SequentialMonteCarlo:
    """A particle is a column of `fields` numbers, of which the halves compare the first few."""

    model: Any
    names: tuple[str, ...]
    migrations: tuple[Migration, ...] = (add_monitor,)

    def __init__(
        self,
        outline: Any,
        options: Options,
        seed: int,
        fields: int,
        compared: int,
        every: int = 1,
    ) -> None:
        self.options, self.method, self.every = options, options.method, every
        self.input_names, self.observation_size = outline.input_names, outline.observation_size
        step_size, count = INPUTS + len(self.input_names) + self.observation_size, options.particles
        self.ring = allocate(self._slots(), every, step_size, fields, compared, count)
        self.seed, self.totals = np.array([seed]), np.array([*new_totals(count), 0.0, 0.0])
        self.log_weights, self.misfits = np.zeros(count), np.zeros(self.observation_size)
        self.path_ends = np.zeros((fields, options.paths))

    def forward_table(self) -> Table:
        """A table from `new_table` with all that the filter needs."""
        raise NotImplementedError

    def add_backward(self, table: Table) -> None:
        """Enter `join`, and whatever else the backward sweep needs for `method`."""
        raise NotImplementedError

    def add_rescue(self, f: Filter) -> None:
        """Compile the `rescue` of a table that has it as `UNCOMPILED`."""
        raise NotImplementedError

    def values(self, t: int, particles: np.ndarray, key: int | None) -> np.ndarray:
        """The state [component, particle] at step t: a draw, or with no key its mean."""
        return particles

    def continue_paths(self, first: int, stop: int, count: int, chosen: np.ndarray) -> np.ndarray:
        """As `paths`, along the particles `chosen[cloud, path]`. It moves `path_ends` along."""
        raise NotImplementedError

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("seed", "totals", "log_weights", "misfits", "path_ends")
        return {name: getattr(self, name) for name in names} | self.ring._asdict()

    @property
    def health(self) -> tuple[float, float, int]:
        return health_of(self.totals)

    def key(self, step: int, purpose: int) -> int:
        return derive(self.seed[0], step, purpose)

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        while left := forward.advance_pinned(self._pin.address, steps, summaries):
            self.add_rescue(self.forward)
            steps, summaries = steps[-left:], summaries[-left:]

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out = new_summaries(stop - first, len(self.names))
        table = self.backward if first < count - 1 else self.forward.table
        backward.smooth(table, self.ring, self.seed, first, count, out)
        return out

    def predict(self, steps: np.ndarray) -> np.ndarray:
        """The filter goes on without readings, in a ring of its own that starts as a copy."""
        latest, f = int(steps[0, INDEX]) - 1, self.forward
        rows, slots = (
            [latest % len(self.ring.steps)] * 2 * self.every,
            [slot_of(self.ring, latest)] * 2,
        )
        ring = Ring(*(a[rows if len(a) == len(self.ring.steps) else slots] for a in self.ring))
        table = f.table._replace(settings=f.table.settings.copy())
        table.settings["resample_below"] = 0.0
        copies = {name: getattr(f, name).copy() for name in ("totals", "log_weights", "misfits")}
        out = new_summaries(len(steps), len(self.names))
        forward.advance(f._replace(table=table, **copies), ring, steps, out)
        return out

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        # The paths' ends are still in the cloud of the step before, unless that was drawn again.
        oldest, rows = first // self.every, len(self.ring.steps)
        shared = range(first, min(-(-first // self.every) * self.every, count))
        oldest += len(shared) > 0 and not any(self.ring.flags[t % rows] & AFRESH for t in shared)
        chosen = np.empty((0, self.options.paths), np.uint32)
        if oldest * self.every < stop:
            chosen, _, futures, _ = self.trajectories(oldest * self.every, count)
            later = range(oldest + 1, oldest + len(chosen))
            restarts = (
                c * self.every for c in later if self.ring.restarted[c % len(self.ring.states)]
            )
            seam = self.backward, self.ring, oldest - 1, next(restarts, count), self.path_ends
            rng = numpy_generator(self.key(first, _STITCH))
            chosen = chosen[:, stitch(*seam, chosen[0], futures, rng)]
        return self.continue_paths(first, stop, count, chosen)

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return self._kernels

    def diversity(self, first: int, count: int) -> float:
        return len(np.unique(self.trajectories(first, count).chosen[0]))

    def trajectories(self, first: int, count: int, kept: int = 0, draws: int = 0) -> Trajectories:
        """Equally likely ones from step `first` on: by default as many as there are particles."""
        ring, key, n = self.ring, self.key(count, backward.SWEEP), draws or self.options.particles
        table = self.backward
        found = Trajectories(
            np.empty(((count - 1) // self.every - first // self.every + 1, n), np.uint32),
            np.full(n, 1 / n),
            np.empty((table.settings["future_size"][0], n)),
            np.empty((kept, ring.states.shape[1], n)),
        )
        found.chosen[-1] = resampled(ring.weights[slot_of(ring, count - 1)], derive(key, -1, 0), n)
        backward.sweep(table, ring, first, count, key, found, _SUMMARIES)
        return found

    forecast, particles, diagnose = (
        diagnostics.forecast,
        diagnostics.particles,
        diagnostics.diagnose,
    )

    def new_table(self, parameters: np.ndarray, own: list[int], constants: Any) -> Table:
        options, settings = self.options, np.zeros(1, SETTINGS)
        record = settings[0]
        for name in ("moves", "resample_below", "tail"):
            record[name] = getattr(options, name)
        record["scheme"], record["observation_size"] = (
            address_of(options.resampling),
            self.observation_size,
        )
        record["collapse"] = collapse_level(self.observation_size)
        record["least_share"] = least_share(options.particles)
        record["most_disagreement"] = most_disagreement(options)
        record["future_size"] = self.ring.states.shape[1]
        return Table(
            settings, parameters, np.array(own, np.int64), np.array(constants, float, ndmin=2)
        )

    def add_stage(self, f: Filter, **stages: Any) -> None:
        example = forward.candidates(f, self.ring, 0)
        for name, stage in stages.items():
            f.table.settings[name] = address(stage, f, self.ring, 0, True, example)

    def add_method(self, table: Table, metropolis: int) -> None:
        """Have the sweep draw as `method` says, with at most this many Metropolis steps."""
        if self.method == "backward-exact":
            enter(table, draw=weigh_all)
        elif self.method != "genealogy":
            table.settings["metropolis"] = metropolis

    @lazy
    def forward(self) -> Filter:
        """With the ring, the first arguments of `forward.advance`."""
        table, (_, fields, count) = self.forward_table(), self.ring.states.shape
        size = count * (branches := int(table.settings["branches"][0])) or count
        apart = size if branches else 0
        carried = self.seed, self.totals, self.log_weights, self.misfits
        scratch = np.zeros((fields, size)), np.zeros((fields, apart)), np.zeros((5, size))
        replicas = np.zeros((fields + self.observation_size, REPLICAS))
        f = Filter(table, *carried, np.zeros(apart, np.uint32), *scratch, replicas)
        if branches:
            self.add_stage(f, thin=thin)
        if self.options.moves:
            self.add_stage(f, move=move)
        return f

    @lazy
    def backward(self) -> Table:
        self.add_backward(table := self.forward.table)
        return table

    @lazy
    def _kernels(self) -> Kernels:
        arguments = self.backward, self.ring, self.seed
        smooth = Partial(address(backward.smooth, *arguments, 0, 0, _SUMMARIES), arguments)
        return Kernels(self._advance, smooth)

    @lazy
    def _advance(self) -> Partial:
        arguments = self.forward, self.ring
        return Partial(address(forward.advance, *arguments, _STEPS, _SUMMARIES), arguments)

    @lazy
    def _pin(self) -> Pin:
        return Pin(self._advance)

    def _slots(self) -> int:
        return self.options.capacity
