"""The daemon as a user runs it: a process, a config file, and what it says over HTTP."""

import json
import os
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request
import warnings
from pathlib import Path

import msgpack
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import streamsmc as smc
from streamsmc.daemon.pipelines.base import Progress
from tests.brokers import wait_until
from tests.ports import free_port

ROOT = Path(__file__).parents[2]
START = 1_700_000_000.0
PARAMS = {"drift": 0.3, "noise": 0.5}
OPTIONS = {"lag": 4, "particles": 64, "seed": 3}
PIPELINE = {"subscribe": "in/+", "publish": "out/{1}", "value": "v", "time": "t"}
PIPELINE |= {"model": "level", "params": PARAMS, **OPTIONS}

_http = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def toml(table):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f'"{k}" = {text(v)}' for k, v in value.items()) + "}"
        return json.dumps(value, default=str)

    return "".join(f"{key} = {text(value)}\n" for key, value in table.items())


def command(*arguments, **options):
    """Start `streamsmc`, with its output and errors on one pipe."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    return subprocess.Popen(
        [sys.executable, "-m", "streamsmc", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment,
        **options,
    )


def get(port, path):
    """The status and body; None and nothing if no server answers."""
    try:
        with _http.open(f"http://127.0.0.1:{port}{path}", timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Daemon:
    """`pipeline` changes keys of the one default pipeline; other arguments are whole tables."""

    def __init__(self, folder, url, pipeline=None, **tables):
        self.folder, self.port, self.process, self.lines = folder, free_port(), None, []
        keys = {k: v for k, v in (PIPELINE | (pipeline or {})).items() if v is not None}
        self.config = {"http": {"listen": self.port}, "pipelines": {"main": keys}} | tables
        self.config["broker"] = {"url": url} | tables.get("broker", {})
        self.database = folder / "state" / "state.db"

    def write(self):
        path = self.folder / f"daemon-{self.port}.toml"
        path.write_text(toml(self.config))
        return path

    def reload(self, text=None):
        """Send SIGHUP with the config as it now is, or with this text. Returns the log's answer."""
        path, seen = self.write(), len(self.lines)
        if text:
            path.write_text(text)
        self.process.send_signal(signal.SIGHUP)

        def answer():
            assert self.process.poll() is None, self.log
            words = (f"reloaded {path}", "not reloaded")
            return next((line for line in self.lines[seen:] if any(w in line for w in words)), None)

        found = wait_until(answer, 600, "the reload")  # It may compile a model.
        wait_until(lambda: self.ready, what="readiness")
        return found

    def launch(self, **options):
        self.process = command("run", self.write(), **options)
        self._reader = threading.Thread(target=self._read, args=[self.process.stdout])
        self._reader.start()
        return self

    def start(self, **options):
        self.launch(**options)
        wait_until(lambda: self.process.poll() is not None or self.ready, 300, "readiness")
        assert self.process.poll() is None, self.log
        return self

    def wait(self):
        code = self.process.wait(120)
        self._reader.join()
        return code

    def stop(self):
        self.process.terminate()
        assert self.wait() == 0, self.log

    def kill(self):
        if self.process:
            self.process.kill()
            self.wait()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, kind, *error):
        self.kill()
        if kind:
            print(self.log, file=sys.stderr)

    def memory(self, field):
        """A size in bytes from Linux's status of the process, such as VmRSS."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.partition(f"{field}:")[2].split()[0])

    @property
    def log(self):
        return "".join(self.lines)

    @property
    def ready(self):
        return self.get("/readyz")[0] == 200

    def get(self, path):
        return get(self.port, path)

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum over the series of streamsmc_`name` that have these labels."""
        found = [s for s in self.samples() if s.name == f"streamsmc_{name}"]
        assert found, f"no metric {name}\n{self.log}"
        return sum(s.value for s in found if labels.items() <= s.labels.items())

    def reach(self, value, name, **labels):
        wait_until(lambda: self.metric(name, **labels) == value, what=f"{name} {labels} = {value}")

    def _read(self, pipe):
        with pipe:
            for line in pipe:
                self.lines.append(line)


def series(count, seed=0):
    """Times and readings."""
    rng = np.random.default_rng(seed)
    return START + np.arange(count), rng.normal(0, 0.3, count).cumsum() + rng.normal(0, 0.5, count)


def payloads(times, values):
    return [json.dumps({"t": t, "v": v}) for t, v in zip(times, values, strict=True)]


def library(times, values, flush=False, model=None, **options):
    """The final estimates that the daemon must match to the last bit."""
    smoother = smc.Smoother(model or smc.models.Level(**PARAMS), **OPTIONS | options)
    with warnings.catch_warnings(action="ignore", category=smc.AccuracyWarning):
        parts = [smoother.extend(values, times)]
        return smc.Estimates.concatenate([*parts, smoother.flush()] if flush else parts)


def distinct(raw):
    """Messages by index. A repeat must be identical, byte for byte."""
    found = {}
    for payload in raw:
        message = json.loads(payload) if payload[:1] == b"{" else msgpack.unpackb(payload)
        assert found.setdefault(message["index"], (payload, message))[0] == payload
    return {index: message for index, (_, message) in sorted(found.items())}


def expect(client, topic, wanted):
    """Wait for the last of the `wanted` estimates, and compare them all."""
    wait_until(lambda: wanted.index[-1] in distinct(client.on(topic)), what=f"the end of {topic}")
    found = distinct(client.on(topic))
    assert list(found) == wanted.index.tolist()
    assert [m["time"] for m in found.values()] == wanted.time.tolist()
    for group in ("mean", "std", "lower", "upper"):
        assert [list(m[group].values()) for m in found.values()] == getattr(wanted, group).tolist()


def applied(estimator, entries):
    """What an estimator makes of some journal entries."""
    estimator.apply(entries, progress := Progress())
    return progress
