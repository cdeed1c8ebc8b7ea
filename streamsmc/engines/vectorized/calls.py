"""Calling a vectorized model's methods, on clouds that are arrays [component, particle]."""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsmc.engines.vectorized.laws import Form, form_of, is_foreign, sample, score
from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.outline import Outline
from streamsmc.modeling.records import is_record
from streamsmc.modeling.roles import ROLES
from streamsmc.modeling.simulators import Simulation, is_simulator
from streamsmc.modeling.tables import Table
from streamsmc.modeling.trial import component_names, names_of, trial_step, trying

# Particles in a trial: more than a state has components, so that the axes can be told apart.
_COUNT = 509
_ROLES = ("initial", "transition", "observation", "proposal", "initial_proposal", "predictive")
_PROBES = (0.0, 0.4, 1.0)


@dataclass(frozen=True)
class CalledOutline(Outline):
    behaviour: list[float] = field(default_factory=list)


def with_arrays(model: Any) -> Any:
    """The model as its methods see it, with arrays for its tables."""
    view = copy.copy(model)
    for name, table in vars(model).items():
        if isinstance(table, Table):
            vars(view)[name] = np.array(table, table.given_as)
    return view


class Calls:
    """Building it makes a trial run, which finds the `forms` of each method's laws."""

    def __init__(self, model: Any) -> None:
        self.model, self.input_names = with_arrays(model), names_of(model, "input_names", ())
        self.forms: dict[str, list[Form]] = {}
        self.nests: dict[str, Any] = {}  # how each method's laws lie in tuples
        self.clouds: dict[str, np.ndarray] = {}
        self.densities: dict[str, np.ndarray] = {}
        self.whole: list[bool] = []  # for each component of the state
        for role in _ROLES:
            if method := getattr(self.model, role, None):
                with trying(method):
                    self._try(role)

    def law(self, model: Any, role: str, step: Step, x: Any, y: Any, rng: Any = None) -> list[Any]:
        """The parts of a method's law, given a cloud `x` and one reading `y`."""
        if not role.startswith("initial"):
            x = self._unpack("initial", x, self.whole)
        if role.endswith("proposal"):
            y = self._unpack("observation", y[:, None], [], 0)
        simulated = role == "transition" and is_simulator(model.transition)
        law = model.transition(x, step, rng) if simulated else ROLES[role].call(model, x, y, step)
        nest = self.nests.setdefault(role, _nest(law))
        if _nest(law) != nest:
            raise ModelError("must give as many distributions at every step")
        return leaves(law)

    def draw(self, role: str, parts: list[Any], count: int, rng: Any) -> np.ndarray:
        drawn = (sample(*pair, count, rng) for pair in zip(parts, self.forms[role], strict=True))
        return np.hstack([values.reshape(count, -1) for values in drawn], dtype=float).T

    def log_density(self, role: str, parts: list[Any], cloud: np.ndarray) -> np.ndarray:
        triples = zip(parts, self.forms[role], self._split(role, cloud), strict=True)
        return np.sum([score(*triple) for triple in triples], axis=0)

    def outline(self, model: Any) -> Outline:
        laws: dict[str, Any] = {}
        values = {role: tuple(cloud[:, 0].tolist()) for role, cloud in self.clouds.items()}
        for role, forms in self.forms.items():
            laws[role] = tuple(law for form in forms for law in form.stand_in)
        if is_simulator(model.transition):
            laws["transition"] = Simulation(lambda _: values["transition"], values["transition"])
        pairs = zip(values["initial"], self.whole, strict=True)
        state = tuple(int(number) if whole else number for number, whole in pairs)
        names = component_names(model, len(state))
        given = state if isinstance(self.nests["initial"], tuple) or len(state) > 1 else state[0]
        return CalledOutline(
            laws, values, given, names, self.input_names, self.model, behaviour=self._behaviour()
        )

    def _try(self, role: str) -> None:
        method, step = getattr(self.model, role), trial_step(self.input_names)
        if role != "transition" and is_simulator(method):
            raise ModelError("takes rng, as only transition may; return a distribution")
        x, y = self.clouds.get("initial"), self.clouds.get("observation", np.empty((0, 1)))[:, 0]
        clouds = []
        for _ in range(2):
            parts = self.law(self.model, role, step, x, y, rng := np.random.default_rng(0))
            forms = self.forms[role] = [form_of(part, _COUNT) for part in parts]
            clouds.append(self.draw(role, parts, _COUNT, rng))
        if not np.array_equal(clouds[0], clouds[1], equal_nan=True):
            raise ModelError("draws its own random numbers; take rng, and pass it as random_state")
        self.clouds[role], describes = clouds[0], ROLES[role].describes
        self.densities[role] = self.log_density(role, parts, np.nan_to_num(clouds[0]))
        if describes == "state" and any(is_foreign(p) and not hasattr(p, "rvs") for p in parts):
            raise ModelError("gives a distribution that has no rvs(size, random_state)")
        if role == "observation" and not any(is_record(p) or is_foreign(p) for p in parts):
            raise ModelError("must return a distribution, such as smc.Normal(x, std)")
        like = self.clouds["initial" if describes == "state" else "observation"]
        if len(clouds[0]) != len(like):
            raise ModelError(
                f"gives {len(clouds[0])} components, but the {describes} has {len(like)}"
            )
        if role in ("initial", "transition"):
            whole = [form.is_whole for form in forms for _ in range(math.prod(form.shape))]
            self.whole = np.logical_and(self.whole or whole, whole).tolist()
        if role == "proposal" and is_simulator(self.model.transition):
            raise ModelError("needs the density of transition, which takes rng and so has none")

    @np.errstate(all="ignore")
    def _behaviour(self) -> list[float]:
        """Densities at fixed places. Draws would not do, as NumPy may change its generators."""
        found, step = [], trial_step(self.input_names)
        for role in _ROLES[:3]:
            with suppress(Exception):  # the places are made up
                if not is_simulator(getattr(self.model, role)):
                    x = np.ones((len(self.whole), len(_PROBES)))
                    cloud = np.tile(_PROBES, (len(self.clouds[role]), 1))
                    parts = self.law(self.model, role, step, x, None)
                    found += self.log_density(role, parts, cloud).tolist()
        return found

    def _split(self, role: str, cloud: np.ndarray) -> list[np.ndarray]:
        """For each part of a role's law, its values [particle, *shape]."""
        found, first = [], 0
        for form in self.forms[role]:
            rows = cloud[first : (first := first + math.prod(form.shape))]
            found.append(np.array(rows.T, order="C").reshape(cloud.shape[1], *form.shape))
        return found

    def _unpack(self, role: str, cloud: np.ndarray, whole: list[bool], at: Any = ...) -> Any:
        """Copies of a cloud's parts, in tuples as the role's law is."""
        parts, first = [], 0
        for values in self._split(role, cloud):
            flags = whole[first : (first := first + values[0].size)]
            is_whole = flags and all(flags)
            parts.append(np.nan_to_num(values).astype(int) if is_whole else values[at])
        return _nest(self.nests[role], iter(parts))


def _nest(value: Any, parts: Any = None) -> Any:
    """Tuples nested as the value's are, of these parts or of None."""
    if isinstance(value, tuple):
        return tuple(_nest(part, parts) for part in value)
    return parts and next(parts)


def effect_of(model: Any) -> list[float] | None:
    """As `learning.trials` has it: draws and their densities, or None if most make no sense."""
    try:
        calls = Calls(model)
    except ModelError:
        return None
    if any(np.isnan(densities).mean() > 0.5 for densities in calls.densities.values()):
        return None
    found = (*calls.clouds.values(), *calls.densities.values())
    return np.nan_to_num(np.concatenate([array[..., :24].ravel() for array in found])).tolist()
