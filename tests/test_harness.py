"""The suite's own gates shut when they should."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import assert_unbiased

TESTS = Path(__file__).parent
NOISE = np.random.default_rng(0).normal(size=(50, 3))


def test_a_bias_fails_and_noise_does_not_hide_it():
    assert_unbiased(1 + 0.1 * NOISE, 1)
    with pytest.raises(AssertionError, match="off by"):
        assert_unbiased(1.2 + 0.1 * NOISE, 1)
    with pytest.raises(AssertionError, match="too noisy"):
        assert_unbiased(1.2 + 10 * NOISE, 1)
    with pytest.raises(AssertionError, match="too noisy"):
        assert_unbiased(1 + 0.1 * NOISE, 1, ceiling=0.005)
    with pytest.raises(AssertionError, match="nothing is random"):
        assert_unbiased(1 + 0 * NOISE, 1)


@pytest.mark.parametrize(
    ("source", "recordings", "passes"),
    [
        ("def test(data): assert False", None, True),
        ("def test(data): assert False", "misspelt", False),
        ("def test(data): pytest.skip('why not')", ".", False),
        ("def test(): pytest.xfail('why not')", None, False),
        ("pytest.importorskip('not_installed')", None, False),
    ],
)
@pytest.mark.slow
def test_in_ci_only_absent_recordings_excuse_a_test(source, recordings, passes, tmp_path):
    (clone := tmp_path / "clone" / "checks").mkdir(parents=True)
    shutil.copy(TESTS / "conftest.py", clone)
    (clone / "test_one.py").write_text(f"import pytest\n{source}\n")
    (clone / "test_other.py").write_text("def test(): pass\n")
    environment = os.environ | {"CI": "true", "STREAMSMC_DATA": recordings or ""}
    environment |= {"PYTHONPATH": str(TESTS.parent), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors"]
    done = subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True)
    assert "1 passed" in done.stdout
    assert done.returncode == (0 if passes else 1), done.stdout
