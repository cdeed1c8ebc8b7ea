"""Which engine runs a model."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from streamsmc.core.engine import Engine, Options
from streamsmc.core.refusals import restrict
from streamsmc.engines.auto.ancestors import particles_for
from streamsmc.engines.auto.handover import Handover
from streamsmc.engines.auto.stand_in import StandIn
from streamsmc.engines.exact.hidden_markov import HiddenMarkovEngine, finite_sizes
from streamsmc.engines.exact.kalman import Kalman
from streamsmc.engines.gaussian.engine import GaussianSmoother, is_real_valued
from streamsmc.engines.gaussian.laws import FEW_COMPONENTS
from streamsmc.engines.gaussian.linearity import is_linear_gaussian
from streamsmc.engines.particle.engine import ParticleSmoother
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.records import flatten

_FEW_STATES = 64  # the exact recursions take time and memory as the square of this


def engine_for(model: Any, options: Options, seed: int) -> Engine:
    if hasattr(model, "_engine"):  # a kind of model that brings its own
        return _own_engine(model, options, seed)
    compiled, method = CompiledModel(model), options.method
    sizes = finite_sizes(compiled.outline)
    states = math.prod(sizes) if sizes else math.inf
    # With no more states than particles, Viterbi is cheaper as well as exact.
    most = {"exact": math.inf, "map": options.particles, "auto": _FEW_STATES}.get(method, 0)
    if states <= most:
        engine = HiddenMarkovEngine if sizes else Kalman
        return engine(compiled, restrict(options, "an exact method"), seed)
    if method == "gaussian":
        return GaussianSmoother(compiled, restrict(options, "the Gaussian smoother"), seed)
    if method != "auto":
        return ParticleSmoother(compiled, options, seed)
    if not is_real_valued(compiled.outline) or _needs_particles(compiled, options):
        return particles_for(compiled, options, seed)
    if is_linear_gaussian(compiled):
        # Unlike `Kalman`, it skips a wild reading, and goes on if a law turns out not to be linear.
        return GaussianSmoother(compiled, restrict(options, "an exact method"), seed)
    if len(compiled.outline.names) > FEW_COMPONENTS:
        return GaussianSmoother(compiled, restrict(options, "the Gaussian smoother"), seed)
    return Handover(compiled, options, seed)


def _needs_particles(model: CompiledModel, options: Options) -> bool:
    """No Gaussian describes a scan, or keeps to the counts and paths that a simulator can reach."""
    if not model.outline.is_simulated or model.outline.detection_size:
        return model.outline.detection_size > 0
    values = flatten(model.outline.values["transition"])
    wants_paths = options.paths > 0 and len(values) <= FEW_COMPONENTS
    return wants_paths or any(value % 1 == 0 for value in values)


def _own_engine(model: Any, options: Options, seed: int) -> Engine:
    """Under "auto", a model may name a conditionally linear one that stands in for it."""
    if options.method != "auto":
        return model._engine(options, seed)
    if other := getattr(model, "_stand_in", lambda: None)():
        with suppress(ValueError):  # an option, such as `moves`, that is for the model's own engine
            return StandIn(model, other._engine(options, seed), other.linear_names)
    try:
        return model._engine(options, seed)
    except ModelError:  # a transition with no density. Any other mistake is raised again
        return model._engine(replace(options, method="genealogy"), seed)
