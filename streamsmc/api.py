"""`Smoother` and `smooth`: one interface to every engine."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from streamsmc.core import snapshots
from streamsmc.core.diagnostics import Diagnostics
from streamsmc.core.engine import Options
from streamsmc.core.estimates import Estimates
from streamsmc.core.grid import PREFIX, Grid
from streamsmc.core.screening import Screen
from streamsmc.core.steps import StepMaker
from streamsmc.core.window import Window
from streamsmc.engines.bridging import grid_for
from streamsmc.engines.selection import engine_for
from streamsmc.learning.online import LearningSmoother
from streamsmc.learning.settings import online_settings
from streamsmc.math.random import resolve_seed
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.definition import check_model


class Smoother:
    """Estimates a stream's hidden states as its readings arrive, in constant memory.

    After every `block` readings, one backward pass makes final the oldest `block` estimates, each
    of which has by then seen at least `lag` later readings. Use one smoother from one thread at a
    time; different smoothers run in parallel.

    >>> from streamsmc.models import Level
    >>> smoother = Smoother(Level(drift=0.1), lag=2, seed=1)
    >>> [smoother.push(y).index.tolist() for y in (20.1, 19.8, None, 20.3)]
    [[], [], [0], [1]]
    >>> smoother.flush().index.tolist()
    [2, 3]

    Args:
        lag: a number of readings, a `timedelta` (times are then seconds), or "auto".
        block: how many estimates each backward pass makes final.
        method: how to smooth; see docs/methods.md.
        particles: by default the model's `default_particles`, or 1,000.
        seed: fixes every number, however the stream is cut into calls.
        interval: the probability within `lower` and `upper`. None skips them.
        paths: how many joint realisations to add to final estimates.
        max_lag: the most readings that a `timedelta` or "auto" lag may span.
        filter: "bootstrap", "guided", "auxiliary", or "auto" to use all that the model offers.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        resample_below: resample when the effective sample size is under this share of particles.
        moves: Metropolis steps after each resampling.
        summation, tolerance: how the marginal, two-filter and MAP methods sum over pairs.
        learn: learn the parameters as readings arrive: True, "gradient", "em", "liu-west", or a
            mapping of `method`, `memory`, `fixed`, `free` and `bounds`; see docs/learning.md.
        diagnostics: add Monte Carlo errors, standardised residuals and covariances to estimates.
        keep_particles: add the weighted particles, which `Estimates.apply` works from.
        missing: a number, or several, that a device sends when it has no reading.
        valid: (lowest, highest), either of which may be None. Other readings count as missing.
        every: "1m", a `timedelta` or seconds. Final and pending estimates are then at the
            multiples of it, and not at the readings; their `index` counts those points. It cannot
            go with `paths`, `diagnostics` or `keep_particles`.
    """

    def __init__(
        self,
        model: Any,
        *,
        lag: int | str | timedelta,
        block: int = 1,
        method: str = "auto",
        particles: int | None = None,
        seed: int | None = None,
        interval: float | None = 0.9,
        paths: int = 0,
        max_lag: int = 200,
        filter: str = "auto",
        resampling: str = "systematic",
        resample_below: float = 0.5,
        moves: int = 0,
        summation: str = "auto",
        tolerance: float = 1e-6,
        learn: bool | str | Mapping[str, Any] | None = None,
        diagnostics: bool = False,
        keep_particles: bool = False,
        missing: float | Sequence[float] | None = None,
        valid: tuple[float | None, float | None] | None = None,
        every: str | float | timedelta | None = None,
    ) -> None:
        check_model(model)
        options = Options(
            lag=lag,
            block=block,
            method=method,
            particles=getattr(model, "default_particles", 1000) if particles is None else particles,
            interval=interval,
            paths=paths,
            max_lag=max_lag,
            filter=filter,
            resampling=resampling,
            resample_below=resample_below,
            moves=moves,
            summation=summation,
            tolerance=tolerance,
            learn=online_settings(learn),
        )
        self._model, self._extras = model, (diagnostics, keep_particles)
        unchosen = {"method": method == "auto", "particles": particles is None}
        self._defaults = [name for name in unchosen if unchosen[name]]
        self._window = self._new_window(options, resolve_seed(seed))
        self._identity = snapshots.identity(model, options)
        engine = self._window.engine
        optional = getattr(model, "inputs_optional", False)
        screen = None if missing is None and valid is None else Screen(missing, valid)
        size, scanned = engine.observation_size, getattr(engine, "detection_size", 0)
        self._steps = StepMaker(size, engine.input_names, optional, screen, scanned)
        self._grid: Grid | None = None
        if every is not None:
            if paths or diagnostics or keep_particles:
                raise ValueError("every cannot go with paths, diagnostics or keep_particles")
            self._grid = grid_for(self, every, interval, bool(options.learn))

    def push(self, y: Any, time: Any = None, inputs: Any = None) -> Estimates:
        """Take one reading, and return the estimates that became final. `time` defaults to +1."""
        window = self._window
        steps = self._steps.one(y, time, inputs, window.count, window.latest[TIME])
        return self._on_grid(window.advance(steps, False)[1])

    def extend(self, ys: Any, times: Any = None, inputs: Any = None) -> Estimates:
        """As `push`, for many readings. If any is refused, none is taken."""
        return self._advance(ys, times, inputs, False)[1]

    def advance(
        self, ys: Any, times: Any = None, inputs: Any = None
    ) -> tuple[Estimates, Estimates]:
        """As `extend`, but returns (the filtered estimate of each reading, the final estimates)."""
        return self._advance(ys, times, inputs, True)

    def flush(self, silence: float = 0.0) -> Estimates:
        """Make the pending estimates final. The stream may go on afterwards.

        `silence` is how long it has been since the last reading, which tells a model such as
        `Sensor` that the last value has stood.
        """
        if hold := getattr(self._window.engine, "hold", None):
            hold(silence)
        return self._on_grid(self._window.flush())

    def predict(self, steps: int = 1, dt: float | None = None, inputs: Any = None) -> Estimates:
        """The states of the next `steps` steps. `dt` and `inputs` default to the latest ones."""
        if not isinstance(steps, numbers.Integral) or steps < 1:
            raise ValueError(f"steps is {steps!r}; it must be a whole number, 1 or more")
        if dt is not None and not 0 <= dt < np.inf:
            raise ValueError(f"dt is {dt!r}; it must be 0 or more")
        if inputs is not None or not self.count:
            inputs = self._steps.inputs(inputs, steps)
        return self._window.predict(steps, dt, inputs)

    def snapshot(self) -> bytes:
        """Everything needed to go on from here, in a form that later releases will read."""
        window, engine = self._window, self._window.engine
        meaning = snapshots.version_of(engine), engine.behaviour, self._defaults
        arrays = window.state | self._grid.state if self._grid else window.state
        stored = snapshots.Stored(self._identity, arrays, *meaning, window.count, window.emitted)
        return snapshots.write(stored)

    def restore(self, data: bytes) -> None:
        """Go on from a snapshot, with its seed. The model and other options must be the same.

        An option that was left to its default, then and now, keeps the value that it had then.
        `missing` and `valid` may differ. So may `every`, and the grid then starts afresh.
        """
        stored, window, identity = snapshots.read(data), self._window, self._identity
        former = {name: stored.identity[name] for name in self._defaults if name in stored.defaults}
        snapshots.require_owner(stored, identity | former)
        if identity | former != identity:
            window = self._new_window(dataclasses.replace(window.options, **former), 0)
        of_grid = {k: stored.arrays.pop(k) for k in list(stored.arrays) if k.startswith(PREFIX)}
        window.restore(stored)
        if self._grid:
            self._grid.restore(of_grid)
        self._window, self._identity = window, identity | former

    @property
    def filtered(self) -> Estimates:
        """The estimate of the latest state: one row, or none before the first reading."""
        return self._window.view(max(self.count - 1, 0), self.count)

    @property
    def pending(self) -> Estimates:
        """The estimates that are not final yet, as they stand now."""
        pending = self._window.view(self._window.emitted, self.count)
        return self._grid.preview(pending) if self._grid else pending

    @property
    def log_likelihood(self) -> float:
        """The log density of all readings so far."""
        return self._window.engine.health[0]

    @property
    def effective_sample_size(self) -> float:
        return self._window.engine.health[1]

    @property
    def path_diversity(self) -> float:
        """How many distinct particles the oldest pending estimate rests on, or NaN.

        It costs a backward pass, and only the methods that follow trajectories have one.
        """
        window, measure = self._window, getattr(self._window.engine, "diversity", None)
        pending = window.emitted < window.count
        return float(measure(window.emitted, window.count)) if measure and pending else np.nan

    @property
    def collapses(self) -> int:
        """How many readings no particle could explain."""
        return self._window.engine.health[2]

    @property
    def count(self) -> int:
        """The number of readings so far."""
        return self._window.count

    @property
    def time(self) -> float | None:
        """The time of the latest reading."""
        return float(self._window.latest[TIME]) if self.count else None

    @property
    def method(self) -> str:
        """The method that is answering now. Under "auto" it can change along the stream."""
        return getattr(self._window.engine, "method", self._window.options.method)

    @property
    def model(self) -> Any:
        return self._window.engine.model

    @property
    def names(self) -> tuple[str, ...]:
        """The components of the estimates."""
        return self._window.engine.names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self._steps.input_names

    @property
    def observation_size(self) -> int:
        return self._steps.size

    def _new_window(self, options: Options, seed: int) -> Window:
        build = LearningSmoother if options.learn else engine_for
        engine = build(self._model, options, seed)
        extras = Diagnostics(engine, options.capacity, *self._extras) if any(self._extras) else None
        return Window(engine, options, extras)

    def _advance(self, ys: Any, times: Any, inputs: Any, filtered: bool) -> Any:
        steps = self._steps.many(ys, times, inputs, self.count, self._window.latest[TIME])
        first, final = self._window.advance(steps, filtered)
        return first, self._on_grid(final)

    def _on_grid(self, final: Estimates) -> Estimates:
        return self._grid.take(final) if self._grid else final


def smooth(
    model: Any, ys: Any, times: Any = None, *, inputs: Any = None, **options: Any
) -> Estimates:
    """Estimate every state from the whole series. Takes `Smoother`'s options, bar lag and block.

    It holds about 20 bytes for each reading and particle of a scalar state. For a very long series
    use a `Smoother` with a large block.
    """
    if "lag" in options or "block" in options:
        raise TypeError("smooth() uses the whole series; for a lag or block, use Smoother")
    ys = ys if hasattr(ys, "__len__") else list(ys)
    smoother = Smoother(model, lag=len(ys), **options)
    smoother.extend(ys, times, inputs)
    found = smoother.flush()
    found.log_likelihood, found.collapses = smoother.log_likelihood, smoother.collapses
    return found
