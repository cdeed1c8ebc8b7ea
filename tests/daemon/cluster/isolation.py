"""The only way that tests and benchmarks may run Ray.

A Ray head probes cloud metadata addresses, and may report usage even when told not to. So it runs
in a network namespace that has only loopback, as do the broker and the clients that it talks to.
They share a PID namespace too, and so cannot outlive the process that `isolated` starts.
"""

import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.brokers import wait_until
from tests.daemon.harness import ROOT
from tests.ports import free_port

VARIABLES = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
BOOTSTRAP = "ray_bootstrap_config.yaml"


def isolated(*arguments, **options):
    """Run Python with these arguments where Ray may start, and return when all of it has ended."""
    unshare = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    unshare += ["--map-root-user"] * bool(os.geteuid())
    # The shell stays as process 1, to collect orphans.
    shell = ["sh", "-c", 'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && "$@"; exit $?', "sh"]
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp") as home:  # Socket paths are short.
        Path(home, BOOTSTRAP).write_text("{}")
        Path(home, ".ray").mkdir(0o700)
        (token := Path(home, ".ray", "auth_token")).touch(0o600)
        token.write_text(secrets.token_hex(32))  # For this cluster alone.
        kept = {k: v for k, v in os.environ.items() if not k.upper().endswith("_PROXY")}
        kept = {k: v for k, v in kept.items() if not k.startswith("RAY_")}
        ours = {"HOME": home, "RAY_TMPDIR": home, "PYTHONPATH": str(ROOT)}
        ours["RAY_worker_niceness"] = "0"  # At its usual 15, other tests would starve the shards.
        command = [*unshare, *shell, sys.executable, *map(str, arguments)]
        return subprocess.run(command, env=kept | ours | VARIABLES, cwd=ROOT, **options)


def faults():
    """Why Ray must not start here; nothing if it may."""
    home = Path.home()
    found = [f"{k} is not {v}" for k, v in VARIABLES.items() if os.environ.get(k) != v]
    if others := [name for _, name in socket.if_nameindex() if name != "lo"]:
        found.append(f"there is a network beside loopback: {', '.join(others)}")
    private = os.environ.get("RAY_TMPDIR") == str(home) and (home / BOOTSTRAP).is_file()
    if not (private and (home / BOOTSTRAP).read_text() == "{}"):
        found.append("HOME is not a private one")
    return found


def require_isolation():
    if found := faults():
        raise RuntimeError(f"Ray may run only under isolated(): {'; '.join(found)}")


@contextlib.contextmanager
def head(cpus):
    """The address of a new cluster. With VARIABLES as they are, Ray allows it no second node."""
    require_isolation()
    port = free_port()
    log = Path.home() / f"head-{port}.log"
    command = [sys.executable, "-u", "-m", "ray.scripts.scripts", "start", "--head", "--block"]
    command += ["--node-ip-address=127.0.0.1", f"--port={port}", f"--num-cpus={cpus}"]
    command += ["--include-dashboard=false", "--disable-usage-stats"]
    command += ["--object-store-memory=80000000"]
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, start_new_session=True)
    try:
        wait_until(lambda: process.poll() is not None or "--block" in log.read_text(), what="Ray")
        assert process.poll() is None, log.read_text()
        yield f"127.0.0.1:{port}"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
