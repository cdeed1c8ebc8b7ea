"""Run every benchmark, or those named: `python -m benchmarks [NAME...]`."""

import subprocess
import sys

NAMES = ["speed", "overheads", "calibration", "gaussian", "methods", "nbody", "marginalized"]
NAMES += ["sensor", "learning", "posterior", "speech"]
NAMES += ["beats", "files", "start", "daemon", "clients"]
NAMES += ["shards", "capacity", "faults", "soak", "fuzz"]

failed = []
for name in sys.argv[1:] or NAMES:
    print(f"## {name}\n", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
