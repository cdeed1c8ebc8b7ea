import numpy as np
import pytest

from streamsmc.math import compiling
from streamsmc.math.partials import invoke, partial


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return compiling.kernel


def test_a_kernel_calls_another_by_address_and_hears_its_errors(kernel):
    @kernel
    def pick(values, at):
        if at >= len(values):
            raise IndexError("too far")
        return values[at]

    @kernel
    def call(callee, at):
        return invoke(callee, (at,))

    bound = partial(pick, np.array([5, 7]), then=(0,))
    assert call(bound, 1) == 7
    with pytest.raises(IndexError, match="too far"):
        call(bound, 2)


def test_the_address_is_not_that_of_a_copy_inside_another_kernel(kernel):
    @kernel
    def inner(values):
        for i in range(len(values)):  # too long to be inlined
            values[i] = np.sort(values)[i]

    @kernel
    def outer(values):
        inner(values)
        inner(values[1:])

    values = np.zeros(3)
    before = partial(inner, values, then=()).address
    outer(values)
    assert partial(inner, values, then=()).address == before
