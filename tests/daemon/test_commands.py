"""check, watch and demo."""

import json
import re

import msgpack
from click.testing import CliRunner

from streamsmc.cli import main
from tests.brokers import Client, wait_until
from tests.daemon.harness import PIPELINE, command, get, toml
from tests.ports import free_port


def test_check_shows_the_route_or_the_mistake_and_leaves_no_state(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text(toml({"pipelines": {"main": PIPELINE}}))
    result = CliRunner().invoke(main, ["check", str(path)])
    assert (result.exit_code, result.stdout.splitlines()[0]) == (
        0,
        "main: in/+ -> Level -> out/{1}/smoothed",
    )
    assert list(tmp_path.iterdir()) == [path]

    broker = {"username": "ada", "password_file": "absent"}
    path.write_text(toml({"broker": broker, "pipelines": {"main": PIPELINE}}))
    result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == 1
    assert "broker.password_file" in result.stderr


def test_watch_decodes_whatever_comes(broker):
    watch = command("watch", "out/#", "--broker", broker.url, "--count", 3)
    assert watch.stdout.readline().startswith("Watching out/#")
    with Client(broker.port) as client:
        client.publish("out/a", msgpack.packb({"index": 1}), json.dumps({"index": 2}), b"\x1b[2J")
        lines = watch.communicate(timeout=120)[0].splitlines()
    assert lines == ['out/a {"index":1}', 'out/a {"index":2}', r"out/a b'\x1b[2J'"]
    assert watch.returncode == 0


def test_watch_names_a_broker_that_is_not_there():
    url = f"mqtt://127.0.0.1:{free_port()}"
    result = CliRunner().invoke(main, ["watch", "t", "--broker", url])
    assert result.exit_code == 1
    assert f"cannot connect to {url}" in result.stderr


def test_the_demo_ends_with_errors_that_smoothing_has_cut(tmp_path):
    demo = command("demo", "--seconds", 3, cwd=tmp_path)
    output = demo.communicate(timeout=380)[0]
    assert demo.returncode == 0, output
    assert output.startswith("Live page: http://127.0.0.1:")
    assert "beats predicted" in output
    heard, denoised = re.search(r"SNR (\S+) dB as heard, and (\S+) dB", output).groups()
    assert float(denoised) > float(heard) + 4
    rows = [line.split()[-3:] for line in output.partition("Root mean")[2].splitlines()[2:]]
    assert len(rows) >= 3
    for raw, filtered, smoothed in rows:
        assert float(raw) > float(filtered) > float(smoothed)
    assert not list(tmp_path.iterdir())


def test_the_demo_stopped_while_it_compiles_leaves_nothing_behind(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    demo = command("demo", env={"TMPDIR": str(scratch), "NUMBA_CACHE_DIR": str(tmp_path / "cold")})
    port = int(re.search(r":(\d+)/", demo.stdout.readline())[1])
    wait_until(lambda: get(port, "/readyz") == (503, "compiling the models\n"))
    demo.terminate()
    assert "Traceback" not in demo.communicate(timeout=120)[0]
    assert (demo.returncode, list(scratch.iterdir())) == (0, [])
