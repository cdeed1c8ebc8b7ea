import shutil
import sys
from importlib.util import find_spec

import pytest

from tests.daemon.cluster import isolation


@pytest.mark.skipif(
    not (sys.platform == "linux" and find_spec("ray") and shutil.which("unshare")),
    reason="this test needs Linux, unshare and Ray",
)
def test_shards_on_ray_survive_kills_and_equal_one_daemon(tmp_path):
    run = isolation.isolated("-m", "tests.daemon.cluster.scenario", tmp_path, timeout=380)
    assert run.returncode == 0


def test_ray_is_not_started_outside_its_isolation(monkeypatch):
    monkeypatch.setattr(isolation.subprocess, "Popen", lambda *_, **__: pytest.fail("it started"))
    monkeypatch.setattr(isolation.socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "1")
    complaints = "RAY_USAGE_STATS_ENABLED is not 0.* beside loopback: eth0; HOME is not"
    with pytest.raises(RuntimeError, match=complaints), isolation.head(cpus=1):
        pass
