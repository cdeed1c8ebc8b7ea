"""What every estimator returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER, new_summaries
from streamsmc.core.reliability import ERASED, UNRELIABLE
from streamsmc.core.summaries import summarize


@dataclass(slots=True, eq=False)
class Estimates:
    """Posterior summaries of k consecutive states, each with d components.

    `index` and `time` have shape (k,); `mean`, `std`, `lower` and `upper` have shape (k, d), with
    columns in the order of `names`. The band is None with `interval=None`. `paths` has shape
    (k, n, d) when n joint realisations were asked for, and is None otherwise. `alarms` (k,) holds
    the flags behind `reliable` and `erased`.

    With `diagnostics=True` there are also `monte_carlo_error` (k, d), the standard error of `mean`;
    `residual` (k, m), each reading's distance from its prediction in standard deviations; and `cov`
    (k, d, d). With `keep_particles=True` there are `particles` (k, n, d) and `weights` (k, n).
    `smooth` also gives the `log_likelihood` and `collapses` of the whole series. `Sensor` gives
    `scatter` (k,), the std of what it takes for a reading's noise, beyond any stated `accuracy`.
    """

    names: tuple[str, ...]
    index: np.ndarray
    time: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    paths: np.ndarray | None = None
    alarms: np.ndarray = None  # type: ignore[assignment]
    monte_carlo_error: np.ndarray | None = None
    residual: np.ndarray | None = None
    cov: np.ndarray | None = None
    particles: np.ndarray | None = None
    weights: np.ndarray | None = None
    log_likelihood: float | None = None
    collapses: int | None = None
    scatter: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.alarms is None:
            self.alarms = np.zeros(len(self.index), np.uint8)

    @property
    def reliable(self) -> np.ndarray:
        """(k,): False where the estimate may be wrong by more than its band says."""
        return self.alarms & UNRELIABLE == 0

    @property
    def erased(self) -> np.ndarray:
        """(k,): True where the reading was set aside as an outlier."""
        return self.alarms & ERASED != 0

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Estimates":
        """The chosen rows. A single row keeps its axis."""
        chosen = [rows] if isinstance(rows, int | np.integer) else rows
        taken: dict[str, Any] = {k: v[chosen] for k, v in self._arrays().items()}
        return replace(self, **taken)

    @staticmethod
    def concatenate(parts: Sequence["Estimates"]) -> "Estimates":
        """Join what one estimator returned over several calls."""
        joined: dict[str, Any] = {
            k: np.concatenate([getattr(p, k) for p in parts]) for k in parts[0]._arrays()
        }
        return Estimates(parts[0].names, **joined)

    def apply(self, function: Callable[..., Any], interval: float = 0.9) -> "Estimates":
        """The mean, std and band of a function of the state. It needs `particles` or `paths`.

        `function` gets an array for each component, and returns an array or a dict of arrays.

        >>> import streamsmc as smc
        >>> found = smc.smooth(smc.models.Level(), [3.0, 3.0], keep_particles=True, seed=1)
        >>> found.apply(lambda level: {"warm": level > 0}).mean.round(1).tolist()
        [[1.0], [1.0]]
        """
        draws = self.paths if self.particles is None else self.particles
        if draws is None:
            raise ValueError("apply needs draws of the state; ask for keep_particles=True")
        if not 0 < interval < 1:
            raise ValueError(f"interval is {interval!r}; it must be between 0 and 1")
        shape = draws.shape[:2]
        weights = np.full(shape, 1 / shape[1]) if self.weights is None else self.weights
        found = function(*np.moveaxis(draws, 2, 0))
        named = found if isinstance(found, dict) else {"value": found}
        values = np.stack([np.broadcast_to(v, shape) for v in named.values()], axis=1, dtype=float)
        out = new_summaries(len(self), len(named))
        for cloud, shares, row in zip(values, weights, out, strict=True):
            summarize(np.ascontiguousarray(cloud), shares, (1 - interval) / 2, row)
        statistics = out[:, MEAN], out[:, STD], out[:, LOWER], out[:, UPPER]
        return Estimates(tuple(named), self.index, self.time, *statistics, alarms=self.alarms)

    def columns(self) -> dict[str, np.ndarray]:
        """A flat table: NAME, NAME_std, NAME_lower and NAME_upper for each component."""
        parts = {"": self.mean, "_std": self.std, "_lower": self.lower, "_upper": self.upper}
        return {
            name + suffix: values[:, column]
            for column, name in enumerate(self.names)
            for suffix, values in parts.items()
            if values is not None
        }

    def to_pandas(self, *, dates: bool = False) -> Any:
        """`columns()` as a DataFrame indexed by time; with `dates`, read as Unix seconds in UTC."""
        import pandas as pd

        time = self.time
        if dates:
            time = pd.to_datetime(np.rint(time * 1e6).astype(np.int64), unit="us", utc=True)
        return pd.DataFrame(self.columns(), index=pd.Index(time, name="time"))

    def _arrays(self) -> dict[str, np.ndarray]:
        found = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: values for name, values in found.items() if isinstance(values, np.ndarray)}
