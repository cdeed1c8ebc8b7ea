"""The wheel, run from a folder that it may not write to."""

import os
import subprocess
import sys
import zipfile

from tests.brokers import Client
from tests.daemon.harness import ROOT, Daemon, command, expect, library, payloads, series, toml

EXACT = {"method": "exact", "particles": None}  # It compiles soonest.


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_a_read_only_install_serves_with_the_kernels_of_check(broker, tmp_path, monkeypatch):
    site, cache = tmp_path / "site", tmp_path / "cache"
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    installed = files(site)
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    if os.geteuid() == 0:  # Without its capabilities, root obeys permissions as any user does.
        python = tmp_path / "python"
        python.write_text(f'#!/bin/sh\nexec setpriv --bounding-set -all "{sys.executable}" "$@"\n')
        python.chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    outside = {"cwd": tmp_path, "env": {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}}

    printed = command("init", "sensors", **outside).communicate()[0]
    assert printed == (ROOT / "services" / "sensors.toml").read_text()
    daemon, (times, values) = Daemon(tmp_path, broker.url, EXACT), series(20)
    (config := tmp_path / "check.toml").write_text(toml(daemon.config))
    assert "is valid" in command("check", config, **outside).communicate()[0]
    compiled = files(cache)
    assert compiled

    try:
        daemon.start(**outside)
        with Client(broker.port, "out/#") as client:
            client.publish("in/a", *payloads(times, values))
            expect(client, "out/a/smoothed", library(times, values, **EXACT))
        for path in (ROOT / "streamsmc" / "daemon" / "monitoring" / "page").iterdir():
            assert daemon.get(f"/page/{path.name}") == (200, path.read_text())
        daemon.stop()
    finally:
        daemon.kill()
    assert (files(site), files(cache)) == (installed, compiled)
