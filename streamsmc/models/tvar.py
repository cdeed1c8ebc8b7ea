"""A time-varying autoregression, read in white noise (Doucet, Godsill and West)."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.estimates import Estimates
from streamsmc.core.steps import StepMaker
from streamsmc.engines.multirate.grid import control_weights
from streamsmc.engines.tvar.engine import TVARSmoother, excitation_gains
from streamsmc.engines.tvar.simulation import levinson, simulate
from streamsmc.engines.tvar.walk import FORMS
from streamsmc.modeling.definition import with_parameters

_RANGES = {
    "order": (1, 64),
    "coefficient_std": (0, 10),
    "drift": (0, 1),
    "persistence": (0, 1),
    "excitation": (1e-100, 1e100),
    "excitation_spread": (0, 10),
    "excitation_drift": (0, 10),
    "excitation_persistence": (0, 1),
    "jump_rate": (0, 1),
    "jump_size": (1, 100),
    "noise": (1e-100, 1e100),
    "noise_spread": (0, 10),
    "noise_drift": (0, 10),
}


@with_parameters
class TVAR:
    """signal[t] = a1[t] signal[t - 1] + ... + excitation[t] e[t], and a reading adds noise[t] v[t].

    One reading is one step, whatever its time. The defaults suit speech at 16 kHz, at full scale 1.
    The optional input `gain` multiplies the excitation, for when its rough course is known.

    >>> import streamsmc as smc
    >>> model = TVAR(order=2, coefficients=(0.9, -0.8), coefficient_std=0.05)
    >>> states, ys = smc.simulate(model, 400, seed=1)
    >>> smc.smooth(model, ys, seed=1).names
    ('signal', 'parcor1', 'parcor2', 'excitation')

    Estimates hold `noise` too if that varies. Rates are per reading, whatever `every` is.

    - Particles are rounded up to a multiple of 16. With few, the smoothed band of the coefficients
      runs a little narrow. The signal's band is that of a Gaussian.
    - `paths` join from block to block, at the cost of a filter for each over `lag + block`
      readings. One whose parameters the readings have since ruled out starts afresh.
    - Arithmetic is float32. A reading over 1e12 times `noise` is left out, as a collapse.
    - With "stable", only the control points are sure to be stable, and the "map" methods leave out
      the walk's normaliser. Partial correlations are stable between the points too.

    Args:
        form: what takes a random walk: "walk", the AR coefficients; "stable", the same, kept
            stable; "parcor", the partial correlations, kept within (-1, 1).
        coefficients, coefficient_std: where the walk starts (0 by default), and how unsure that is.
        drift, persistence: the std of one step, and the share of its distance from `coefficients`
            that the walk keeps over it.
        excitation, noise: the two levels, as standard deviations. Each takes a walk in its
            logarithm, of which `..._spread` (how unsure its start is),
            `..._drift` and `..._persistence` speak.
        jump_rate, jump_size: the chance a step that the excitation's next move is a long one, and
            how many times as long.
        every, interpolation: the walks move once in so many steps, and between those points the
            parameters follow "hold", "linear" or "spline".
    """

    order: int = 8
    form: str = "parcor"
    coefficients: tuple[float, ...] = ()
    _: KW_ONLY
    coefficient_std: float = 0.3
    drift: float = 0.009
    persistence: float = 0.9999
    excitation: float = 0.01
    excitation_spread: float = 2.0
    excitation_drift: float = 0.04
    excitation_persistence: float = 0.9998
    jump_rate: float = 0.001
    jump_size: float = 4.0
    noise: float = 0.02
    noise_spread: float = 0.0
    noise_drift: float = 0.0
    every: int = 8
    interpolation: str = "hold"

    default_particles = 256
    input_names = ("gain",)
    inputs_optional = True

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if not least <= (value := getattr(self, name)) <= most:
                raise ValueError(f"{name} is {value}; it must be from {least} to {most}")
        if self.form not in FORMS:
            raise ValueError(f"form is {self.form!r}; it must be one of {', '.join(FORMS)}")
        control_weights(self.every, self.interpolation)
        if not 1e-5 <= self.excitation / self.noise <= 1e8:
            raise ValueError(f"excitation is {self.excitation}; it must be 1e-5 to 1e8 times noise")
        given = np.asarray(self.coefficients)
        if given.shape not in ((0,), (self.order,)) or given.dtype != float:
            raise ValueError(f"coefficients is {self.coefficients}; give {self.order} numbers")
        reach = np.abs(given)
        if self.form == "stable" and np.isfinite(given).all():
            reach = np.abs(np.roots([1, *-given]))
        if not np.all(reach < (math.inf if self.form == "walk" else 1 - 1e-6)):
            raise ValueError(f"coefficients is {self.coefficients}; they must be stable")

    @property
    def state_names(self) -> tuple[str, ...]:
        stem = "parcor" if self.form == "parcor" else "a"
        levels = (
            ["excitation", "noise"] if self.noise_spread or self.noise_drift else ["excitation"]
        )
        return ("signal", *(f"{stem}{k + 1}" for k in range(self.order)), *levels)

    def spectrum(self, states: Estimates | np.ndarray, frequencies: Any) -> np.ndarray:
        """The signal's power density [..., frequency], at frequencies in cycles a step.

        `states` is estimates, whose means are used, or any array [..., component], such as paths.
        The density is two-sided, and leaves out the input `gain`.
        """
        values = states.mean if isinstance(states, Estimates) else np.asarray(states)
        coefficients, excitation = values[..., 1 : 1 + self.order], values[..., 1 + self.order]
        if self.form == "parcor":
            coefficients = levinson(coefficients)
        delays = np.exp(-2j * np.pi * np.outer(np.arange(1, self.order + 1), frequencies))
        return (excitation[..., None] / np.abs(1 - coefficients @ delays)) ** 2

    def _engine(self, options: Options, seed: int) -> TVARSmoother:
        return TVARSmoother(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        gains = StepMaker(1, self.input_names, True).inputs(inputs, len(times))[:, 0]
        states, ys = simulate(self, excitation_gains(gains), seed)
        return states[:, : len(self.state_names)], ys
