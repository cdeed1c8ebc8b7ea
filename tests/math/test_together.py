"""Kernels that other processes compile."""

import importlib
import os
import sys

import pytest

from streamsmc.math.together import compile_together

SOURCE = """
from streamsmc.math.compiling import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def negate(x):
    return -x
"""


@pytest.mark.slow
@pytest.mark.parametrize("child_runs", [True, False])
def test_the_second_kernel_comes_from_another_process_if_there_can_be_one(
    child_runs, tmp_path, monkeypatch
):
    name = f"pair_{child_runs}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 2)
    if not child_runs:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    pair = importlib.import_module(name)
    assert all(compile_together((pair.double, 1), (pair.negate, 1.0)))
    assert (pair.double(4), pair.negate(4.0)) == (8, -4.0)
    assert not pair.double.stats.cache_hits
    assert len(pair.negate.stats.cache_hits) == child_runs
