"""Which engine runs a model."""

import math
from typing import Any

from streamsmc.filtering.chain import Chain, finite_sizes
from streamsmc.filtering.engine import Engine, Options
from streamsmc.filtering.kalman import Kalman
from streamsmc.filtering.refusals import restrict
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.smoothing.particle import ParticleSmoother


def engine_for(model: Any, options: Options, seed: int) -> Engine:
    if hasattr(model, "_engine"):  # a kind of model that brings its own
        return model._engine(options, seed)
    if options.method in ("exact", "map"):
        compiled = CompiledModel(model)
        sizes = finite_sizes(compiled.outline)
        few = sizes and math.prod(sizes) <= options.particles  # Viterbi is then cheaper, and exact
        if options.method == "exact" or few:
            restrict(options, "an exact method", filter=None, moves=None)
            return (Chain if sizes else Kalman)(compiled, options, seed)
    return ParticleSmoother(model, options, seed)
