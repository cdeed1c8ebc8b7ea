"""Online particle smoothing."""

from streamsmc import math, models
from streamsmc.api import Smoother, smooth
from streamsmc.checks import check_estimator
from streamsmc.core.estimates import Estimates
from streamsmc.core.reliability import AccuracyWarning
from streamsmc.engines.coupled.definition import multirate_model
from streamsmc.engines.marginalized.definition import conditionally_linear
from streamsmc.engines.multirate.definition import Multirate
from streamsmc.engines.particle.simulation import simulate
from streamsmc.engines.variable_rate.definition import variable_rate_model
from streamsmc.engines.variable_rate.knots import find_knots
from streamsmc.engines.variable_rate.outline import Knot
from streamsmc.engines.vectorized.definition import vectorized_model
from streamsmc.learning.fitting import Fit, fit
from streamsmc.learning.posteriors import Posterior, posterior
from streamsmc.modeling.composite import Censored, Detections, Mixture
from streamsmc.modeling.continuous import (
    Exponential,
    Gamma,
    Laplace,
    Normal,
    StudentT,
    TruncatedNormal,
    Uniform,
)
from streamsmc.modeling.definition import Step, distribution, model
from streamsmc.modeling.derived import (
    Beta,
    Binomial,
    LogNormal,
    NegativeBinomial,
    VonMises,
    WrappedNormal,
)
from streamsmc.modeling.discrete import Bernoulli, Categorical, Poisson
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.tables import smooth_table

__all__ = [
    "AccuracyWarning",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Censored",
    "Detections",
    "Estimates",
    "Exponential",
    "Fit",
    "Gamma",
    "Knot",
    "Laplace",
    "LogNormal",
    "Mixture",
    "ModelError",
    "Multirate",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Posterior",
    "Smoother",
    "Step",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "WrappedNormal",
    "check_estimator",
    "conditionally_linear",
    "distribution",
    "find_knots",
    "fit",
    "math",
    "model",
    "models",
    "multirate_model",
    "posterior",
    "simulate",
    "smooth",
    "smooth_table",
    "variable_rate_model",
    "vectorized_model",
]
