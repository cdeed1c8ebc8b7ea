"""Other libraries, each installed from PyPI into a venv of its own and run as a script."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
VENVS = Path(os.environ.get("STREAMSMC_PEERS", HERE.parents[1] / ".peers"))
REQUIREMENTS = {
    "particles": ["particles==0.4", "numpy<2"],
    "cuthbert": ["cuthbert==0.1.1", "jax"],
    "smcx": ["smcx==2.1.0"],
}
# particles needs a Python that NumPy 1 supports, and smcx a newer one.
PYTHONS = {"particles": ["python3.11", "python3.12"], "smcx": ["python3.13", "python3.12"]}


@cache
def python_for(peer: str) -> Path | None:
    """The peer's interpreter, or None, with a note, if it cannot be installed here."""
    python, done = VENVS / peer / "bin" / "python", VENVS / peer / "installed"
    for base in [*filter(None, map(shutil.which, PYTHONS.get(peer, []))), sys.executable]:
        commands = [
            [base, "-m", "venv", "--clear", VENVS / peer],
            [python, "-m", "pip", "install", *REQUIREMENTS[peer]],
        ]
        if done.exists() or all(
            subprocess.run(command, capture_output=True).returncode == 0 for command in commands
        ):
            done.touch()
            return python
    print(f"{peer} could not be installed, so it is left out", file=sys.stderr)
    return None


def run(peer: str, script: str = "", **job: object) -> tuple[float, np.ndarray]:
    """The best time for a job, and its means [seed, step, component]."""
    command = [str(python_for(peer)), HERE / f"{script or 'run_' + peer}.py"]
    text = json.dumps(job, default=np.ndarray.tolist)
    seconds, means = json.loads(subprocess.check_output(command, input=text, text=True))
    return seconds, np.array(means).reshape(len(means), len(means[0]), -1)
