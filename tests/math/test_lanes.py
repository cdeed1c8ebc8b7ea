import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.math.lanes import WIDTH, at_least, column, exp_lanes, log_lanes


@kernel
def fill(table):
    for first in range(0, table.shape[1], WIDTH):
        rows = column(table, first)
        rows[1] = exp_lanes(rows[0])
        (rows + 2)[0] = log_lanes(rows[1])
        rows[3] = at_least((1 - rows[0]) / 2, 0)


def test_lanes_agree_with_numpy():
    table = np.zeros((4, 4096), np.float32)
    table[0] = np.linspace(-79, 79, 4096)
    fill(table)
    x, exponential, logarithm, half = table.astype(float)
    np.testing.assert_allclose(exponential, np.exp(x), rtol=1e-5)
    np.testing.assert_allclose(logarithm, np.log(exponential), rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(half, ((1 - x) / 2).clip(0), rtol=1e-6)
