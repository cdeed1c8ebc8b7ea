import tempfile

import numba
import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.math.random import fill_uniform


def test_a_read_only_cache_folder_is_read(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel(fill_uniform.py_func)(1, np.empty(1))
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # how Numba tries a folder
    again = kernel(fill_uniform.py_func)
    again(1, np.empty(1))
    assert again.stats.cache_hits and not again.stats.cache_misses
