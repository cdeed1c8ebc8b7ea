"""What every estimator returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(slots=True, eq=False)
class Estimates:
    """Posterior summaries of k consecutive states, each with d components.

    `index` and `time` have shape (k,); `mean`, `std`, `lower` and `upper` have shape (k, d), with
    columns in the order of `names`. The band is None with `interval=None`. `paths` has shape
    (k, n, d) when n joint realisations were asked for, and is None otherwise.
    """

    names: tuple[str, ...]
    index: np.ndarray
    time: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    paths: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Estimates":
        """The chosen rows. A single row keeps its axis."""
        chosen = [rows] if isinstance(rows, int | np.integer) else rows
        return Estimates(self.names, **{k: v[chosen] for k, v in self._arrays().items()})

    @staticmethod
    def concatenate(parts: Sequence["Estimates"]) -> "Estimates":
        """Join what one estimator returned over several calls."""
        joined = {k: np.concatenate([getattr(p, k) for p in parts]) for k in parts[0]._arrays()}
        return Estimates(parts[0].names, **joined)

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
        return {name: values for name, values in found.items() if values is not None}
