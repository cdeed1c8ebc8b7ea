"""Which engine runs a model."""

import math
from typing import Any

from streamsmc.core.engine import Engine, Options
from streamsmc.core.refusals import restrict
from streamsmc.engines.exact.hidden_markov import HiddenMarkovEngine, finite_sizes
from streamsmc.engines.exact.kalman import Kalman
from streamsmc.engines.particle.engine import ParticleSmoother
from streamsmc.modeling.compiled import CompiledModel


def engine_for(model: Any, options: Options, seed: int) -> Engine:
    if hasattr(model, "_engine"):  # a kind of model that brings its own
        return model._engine(options, seed)
    if options.method in ("exact", "map"):
        compiled = CompiledModel(model)
        sizes = finite_sizes(compiled.outline)
        few = sizes and math.prod(sizes) <= options.particles  # Viterbi is then cheaper, and exact
        if options.method == "exact" or few:
            restrict(options, "an exact method")
            return (HiddenMarkovEngine if sizes else Kalman)(compiled, options, seed)
    return ParticleSmoother(model, options, seed)
