"""The live page, in a real browser."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from tests.brokers import wait_until
from tests.daemon.harness import expect, library, payloads, series


def browse(url, folder, *options):
    """The page's DOM once its scripts have run. No name resolves, so nothing leaves loopback."""
    if not shutil.which("chromium"):
        pytest.skip("this test needs Chromium, which is not installed")
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server"
    )
    arguments = [*flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    arguments += [f"--user-data-dir={folder}/browser", "--virtual-time-budget=1500", "--dump-dom"]
    run = subprocess.run(["chromium", *arguments, *options, url], capture_output=True, timeout=300)
    return run.stdout.decode()


def test_the_page_draws_a_stream_and_its_name_stays_text(broker, client, daemons, tmp_path):
    daemon = daemons(broker.url).start()
    name, (times, values) = "<img src=x onerror=alert(1)>", series(330)
    client.publish(f"in/{name}", *payloads(times, values)[:300])
    client.wait(f"out/{name}/filtered", 300)

    view = wait_until(lambda: (v := json.loads(daemon.get("/page/streams/1")[1]))["pending"] and v)
    assert view["readings"] == np.column_stack([times, values])[60:300].tolist()
    exact = library(times[:300], values[:300], flush=True)
    rows = np.column_stack([exact.time, exact.mean, exact.lower, exact.upper])
    assert view["smoothed"] + view["pending"] == rows[-244:].tolist()
    client.publish(f"in/{name}", *payloads(times, values)[300:])
    expect(client, f"out/{name}/smoothed", library(times, values))  # Looking changes nothing.
    assert daemon.get("/page/..%2Fweb.py")[0] == 404

    page = browse(f"http://127.0.0.1:{daemon.port}/", tmp_path)
    assert '<h2 id="title">in/&lt;img src=x onerror=alert(1)&gt;</h2>' in page
    assert "<img" not in page
    assert page.count("<circle") == 240
    assert page.count("<polyline") == 3
    assert "NaN" not in page
