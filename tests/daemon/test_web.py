"""The live page, in a real browser."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess

import matplotlib.image
import numpy as np
import pytest

from streamsmc.cli import _simulated
from streamsmc.daemon.pipelines.audio import previews
from tests.brokers import Client, any_broker, wait_until
from tests.daemon.harness import PIPELINE, START, Daemon, expect, library, payloads, series

MARKUP = "<img src=x onerror=alert(1)>"
FRAMES = 150


def browse(daemon, stream, folder):
    """The page's DOM and pixels. No name resolves, so nothing leaves loopback."""
    if not shutil.which("chromium"):
        pytest.skip("this test needs Chromium, which is not installed")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server
        --disable-background-networking --disable-component-update --disable-sync
        --window-size=1000,600 --virtual-time-budget=500 --dump-dom""".split()  # noqa: SIM905
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += [f"--user-data-dir={folder}/browser", f"--screenshot={folder}/page.png"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    tables(daemon, stream)  # Its replica catches up, which the browser's clock would not wait for.
    url = f"http://127.0.0.1:{daemon.port}/#{number(daemon, stream)}"
    run = subprocess.run(["chromium", *flags, url], capture_output=True, timeout=300)
    page = run.stdout.decode()
    assert '<p id="status" role="status">ready</p>' in page  # A script's error would show here.
    assert "NaN" not in page
    return page, matplotlib.image.imread(folder / "page.png")


def number(daemon, stream):
    listed = json.loads(daemon.get("/page/streams")[1])["streams"]
    return next(each["id"] for each in listed if each["name"] == stream)


def tables(daemon, stream):
    return json.loads(daemon.get(f"/page/streams/{number(daemon, stream)}")[1])["tables"]


def places(page, kind):
    """Where the dots of a kind are, from left to right."""
    return [float(x) for x in re.findall(rf'<circle class="{kind}" r="[^"]*" cx="([^"]*)"', page)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A daemon that has heard six seconds of the demo's feeds, and some notes; and a client."""
    folder = tmp_path_factory.mktemp("site")
    feeds = [_simulated.readings(FRAMES)[-1], _simulated.Drums(), _simulated.Speech()]
    pipelines = {f.name: {"subscribe": f.name, "timeout": "never"} | f.keys for f in feeds}
    pipelines["notes"] = {"subscribe": "notes", "onsets": "beats", "time": "t", "value": "v"}
    pipelines["plane"] = {"subscribe": "plane", "model": "manoeuvre", "time": "t", "value": "v"}
    with (
        any_broker(folder) as broker,
        Daemon(folder, broker.url, pipelines=pipelines | {"main": PIPELINE}) as daemon,
        Client(broker.port, "out/#") as client,
    ):
        for feed in feeds:
            client.publish(feed.name, *(feed.payload(index, START) for index in range(FRAMES)))
        client.publish("notes", *payloads(START + np.arange(32) / 4, [100, 30] * 16))
        client.publish("plane", *payloads(series(20)[0], [[2 * k, 300 - k] for k in range(20)]))
        daemon.reach(3 * FRAMES + 32 + 20, "readings_total")
        daemon.reach(0, "queue_depth")
        yield daemon, client


def test_a_stream_is_drawn_and_its_name_stays_text(site, tmp_path):
    (daemon, client), (times, values) = site, series(330)
    client.publish(f"in/{MARKUP}", *payloads(times, values)[:300])
    client.wait(f"out/{MARKUP}/filtered", 300)

    found = wait_until(lambda: "pending" in (t := tables(daemon, f"in/{MARKUP}")) and t)
    assert found["readings"] == np.column_stack([times, values])[60:300].tolist()
    exact = library(times[:300], values[:300], flush=True)
    rows = np.column_stack([exact.time, exact.mean, exact.lower, exact.upper])
    assert found["smoothed"] + found["pending"] == rows[-244:].tolist()
    client.publish(f"in/{MARKUP}", *payloads(times, values)[300:])
    expect(client, f"out/{MARKUP}/smoothed", library(times, values))  # Looking changes nothing.
    assert daemon.get("/page/..%2Fweb.py")[0] == 404

    page, _ = browse(daemon, f"in/{MARKUP}", tmp_path)
    assert page.count("in/&lt;img src=x onerror=alert(1)&gt;<") == 2  # The list and the title.
    assert "<img" not in page
    assert len(places(page, "reading")) == 240
    assert (page.count("<polyline"), page.count("<polygon")) == (3, 2)
    assert '<rect class="unreliable"' not in page


def test_unreliable_estimates_are_shaded(site, tmp_path):
    (daemon, client), (times, values) = site, series(100)
    values[50:] += np.resize([8, -8], 50)
    client.publish("in/misfit", *payloads(times, values))
    client.wait("out/misfit/filtered", 100)
    page, _ = browse(daemon, "in/misfit", tmp_path)
    shades = re.findall(r'<rect class="unreliable" x="([^"]*)" y="[^"]*" width="([^"]*)"', page)
    (left, _), (start, width) = np.array(shades, float)[[0, -1]]
    dots = places(page, "reading(?: beyond)?")
    assert dots[44] < left < dots[60]
    assert start + width == pytest.approx(dots[-1])


@pytest.mark.parametrize(("stream", "east"), [("bike", 2), ("plane", 1)])
def test_a_track_is_drawn_as_a_path(site, tmp_path, stream, east):
    page, _ = browse(site[0], stream, tmp_path)
    readings = np.array(tables(site[0], stream)["readings"])
    assert np.corrcoef(places(page, "reading"), readings[:, east])[0, 1] > 0.999999


@pytest.mark.parametrize(("stream", "bpm"), [("drums", 125), ("notes", 120)])
def test_beats_are_drawn_evenly_with_their_tempo(site, tmp_path, stream, bpm):
    page, _ = browse(site[0], stream, tmp_path)
    confirmed, predicted = np.array(places(page, "smoothed")), np.array(places(page, "filtered"))
    assert min(len(confirmed), len(predicted)) >= 3
    beats = (np.append(confirmed, predicted) - confirmed[0]) / np.diff(confirmed).mean()
    assert beats == pytest.approx(beats.round(), abs=0.2)
    assert re.search(r'<(polygon|polyline) class="reading"', page)
    tempos = [row[1] for row in tables(site[0], stream)["tempo"] if row[1]]
    assert len(places(page, "pending(?: unsure)?")) >= 4
    assert np.median(tempos) == pytest.approx(bpm, abs=3)


def test_the_denoised_spectrogram_keeps_the_voice_and_loses_the_noise(site, tmp_path):
    page, pixels = browse(site[0], "speech", tmp_path)
    assert page.count("<canvas") == 2
    heard, denoised = pixels[120:200, 350:900, 1], pixels[380:440, 350:900, 1]  # Their green.
    assert np.quantile(denoised, 0.2) < 0.5 * np.quantile(heard, 0.2)
    assert min(heard.max(), denoised.max()) > 0.75


@pytest.mark.parametrize(("rate", "length"), [(8000, 160), (48_000, 12_000), (4000, 1)])
def test_glimpses_of_white_noise_have_its_level(rate, length):
    frames = np.random.default_rng(0).normal(0, 0.1, (24_000 // length, length, 1))[:3000]
    loudness = np.vstack([previews.loudness(frame, rate, 9.0) for frame in frames])
    assert np.mean(10 ** (loudness[:, 1] / 10)) == pytest.approx(0.01, rel=0.13)
    assert 9.0 - length / rate < loudness[:, 0].min() <= loudness[:, 0].max() < 9.0
    spectra = np.vstack([previews.periodogram(frame, rate, 9.0) for frame in frames])
    assert np.mean(10 ** (spectra[:, 2:] / 10)) == pytest.approx(0.02 / rate, rel=0.15)


def test_browsers_that_never_read_hold_nothing_up(site):
    (daemon, client), (times, values) = site, series(200, seed=1)
    client.publish("in/watched", *payloads(times, values)[:100])
    client.wait("out/watched/filtered", 100)
    routes = [f"/page/streams/{number(daemon, name)}" for name in ("speech", "in/watched")]
    requests = "".join(f"GET {route} HTTP/1.1\r\nHost: a\r\n\r\n" for route in routes).encode()
    with contextlib.ExitStack() as stack:
        for _ in range(3):
            browser = stack.enter_context(socket.socket())
            browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            browser.connect(("127.0.0.1", daemon.port))
            browser.sendall(50 * requests)  # The answers overfill the kernel's buffers.
        client.publish("in/watched", *payloads(times, values)[100:])
        expect(client, "out/watched/smoothed", library(times, values))
        wait_until(lambda: tables(daemon, "in/watched")["readings"][-1][0] == times[-1])
    assert "Traceback" not in daemon.log
