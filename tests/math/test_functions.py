import numba
import numpy as np
import pytest
from scipy import special

from streamsmc import math as fast
from streamsmc.math.elementary import unchecked_exp, unchecked_log
from streamsmc.math.reductions import largest, normalize
from streamsmc.math.special import log_normal_tail, normal_tail_quantile

EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]


def compiled(function, *arrays):
    @numba.njit(error_model="numpy")
    def apply(first, second):
        out = np.empty_like(first)
        for i in range(len(out)):
            out[i] = function(first[i], second[i]) if binary else function(first[i])
        return out

    binary = len(arrays) == 2
    return apply(arrays[0], arrays[-1])


def whole_range(real, limit=np.inf):
    rng = np.random.default_rng(1)
    patterns = np.frombuffer(rng.bytes(400_000), real)
    values = np.concatenate([patterns[np.abs(patterns) < limit], rng.normal(0, 3, 50_000)])
    return np.concatenate([values, rng.uniform(-760, 760, 50_000), EDGES]).astype(real)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "log1p", "expm1", "tanh"])
def test_within_a_few_last_places_of_numpy(name, real):
    limit = {np.float64: 1e14, np.float32: 1e5}[real] if name in ("sin", "cos") else np.inf
    x = whole_range(real, limit)
    info = np.finfo(real)
    exact = getattr(np, name)(x.astype(float)).astype(real)
    found = compiled(getattr(fast, name), x)
    np.testing.assert_allclose(found, exact, rtol=4 * info.eps, atol=2 * info.smallest_subnormal)


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_unchecked_functions_agree_within_their_domains(real):
    x, info = whole_range(real), np.finfo(real)
    normal = x[(x >= info.tiny) & (x <= info.max)]
    np.testing.assert_array_equal(compiled(unchecked_log, normal), compiled(fast.log, normal))
    small = x[np.abs(x) < -np.log(info.tiny) - 0.01]
    np.testing.assert_array_equal(compiled(unchecked_exp, small), compiled(fast.exp, small))


def test_sine_of_a_huge_angle_stays_bounded():
    x = whole_range(np.float64)
    assert np.all(np.abs(compiled(fast.sin, x[np.isfinite(x)])) <= 1)


def test_atan2_in_every_quadrant_and_on_the_axes():
    y, x = (grid.ravel() for grid in np.meshgrid(*[whole_range(np.float64)[::-400]] * 2))
    y, x = np.append(y, np.repeat(EDGES, 7)), np.append(x, np.tile(EDGES, 7))
    np.testing.assert_allclose(compiled(fast.atan2, y, x), np.arctan2(y, x), 1e-15, 1e-320)


def test_lgamma():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5000), np.linspace(0, 30, 5000)])
    np.testing.assert_allclose(compiled(fast.lgamma, x), special.gammaln(x), 1e-14, 2e-14)


def test_normal_tail_and_its_inverse():
    z = np.concatenate([np.linspace(-30, 40, 5000), np.geomspace(40, 1e6, 100)])
    exact = special.log_ndtr(-z)
    np.testing.assert_allclose(compiled(log_normal_tail, z), exact, rtol=1e-11)
    np.testing.assert_allclose(compiled(normal_tail_quantile, exact), z, 1e-7, 1e-7)


def test_dot_is_the_same_compiled_and_plain():
    matrix, vector = ((1.0, 2), (3.0, 4.0), (0.5, -1.0)), (10.0, 1.0)
    assert numba.njit(lambda a, b: fast.dot(a, b))(matrix, vector) == (12, 34, 4)
    assert fast.dot(matrix, vector) == (12, 34, 4)


def test_normalize_ignores_nan_and_survives_tiny_weights():
    log_weights = np.array([-5000.0, np.nan, -5000 + np.log(3), -np.inf])
    weights = np.empty(4)
    assert normalize(log_weights, weights) == pytest.approx(-5000 + np.log(4))
    np.testing.assert_allclose(weights, [0.25, 0, 0.75, 0])
    assert largest(np.array([np.nan, -np.inf])) == -np.inf
