"""TLS, certificates and passwords, against Mosquitto."""

import shutil
import subprocess

import pytest

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.connection import BrokerError, Refused, connect
from tests.brokers import Client, listening, wait_until
from tests.daemon.harness import expect, library, payloads, series
from tests.ports import free_port

PASSWORD = "correct-horse-4711"


@pytest.fixture
def guarded(mosquitto, tmp_path):
    """Mosquitto with an open port, and a second that wants a certificate and a password."""
    if not shutil.which("openssl"):
        pytest.skip("this test needs openssl, which is not installed")

    def certificate(name, *more):
        options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt", "-subj", f"/CN={name}"]
        run = ["openssl", *options.split(), *files, *more]
        subprocess.run(run, cwd=tmp_path, check=True, capture_output=True)

    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certificate("ca", "-addext", "keyUsage=keyCertSign")
    certificate("stranger")
    certificate("server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("client", *signed)
    (tmp_path / "password").write_text(PASSWORD + "\r\n")
    users = tmp_path / "users"
    port, web_port = free_port(), free_port()
    server = mosquitto()
    server.stop()
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "ada", PASSWORD], check=True)
    guard = f"password_file {users}\ncafile {tmp_path}/ca.crt\n"
    guard += f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key\n"
    server.config.write_text(
        f"per_listener_settings true\n{server.config.read_text()}"
        f"listener {port} 127.0.0.1\n{guard}require_certificate true\n"
        f"listener {web_port} 127.0.0.1\n{guard}protocol websockets\nsocket_domain ipv4\n"
    )
    server.secure_websocket = f"wss://127.0.0.1:{web_port}/mqtt"
    files = {"ca_file": "ca.crt", "cert_file": "client.crt", "key_file": "client.key"}
    keys = {key: tmp_path / name for key, name in files.items()}
    server.start()
    wait_until(lambda: listening(web_port), 20)
    return server, keys | {"url": f"mqtts://127.0.0.1:{port}", "username": "ada"}


def test_it_works_over_tls_and_never_shows_the_password(guarded, daemons):
    server, keys = guarded
    tables = {"broker": keys | {"password_file": "password"}, "log": {"level": "debug"}}
    daemon = daemons(keys["url"], **tables).start()
    with Client(server.port, "out/#") as client:
        client.publish("in/a", *payloads(*series(200)))
        expect(client, "out/a/smoothed", library(*series(200)))
    shown = daemon.get("/metrics")[1] + daemon.get("/")[1]
    daemon.stop()
    assert PASSWORD not in shown + daemon.log + daemon.database.read_text("latin-1")


def test_a_wrong_password_ends_the_start_with_a_clear_error(guarded, daemons):
    _, keys = guarded
    daemon = daemons(keys["url"], broker=keys).launch(env={"STREAMSMC_BROKER__PASSWORD": "0815x"})
    assert daemon.wait() == 1
    assert "does not admit user 'ada'; check the username and password" in daemon.lines[-1]
    assert "0815x" not in daemon.log
    assert "Traceback" not in daemon.log


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
async def test_each_kind_of_refusal_is_named(guarded, tmp_path, protocol):
    _, keys = guarded
    keys |= {"password": PASSWORD, "protocol": protocol}
    for change, kind, text in [
        ({"password": "wrong"}, Refused, "does not admit user 'ada'"),
        ({"ca_file": tmp_path / "stranger.crt"}, Refused, "is not trusted"),
        ({"ca_file": None}, Refused, "is not trusted"),
        ({"url": keys["url"].replace("127.0.0.1", "localhost")}, Refused, "Hostname mismatch"),
        ({"cert_file": None, "key_file": None}, BrokerError, "cannot connect"),
    ]:
        with pytest.raises(kind, match=text):
            async with connect(Broker(**keys | change)):
                pass


async def test_a_secure_websocket_is_verified_too(guarded):
    server, keys = guarded
    keys |= {"password": PASSWORD, "url": server.secure_websocket}
    async with connect(Broker(**keys)) as connection:
        assert await connection.listen(["t"]) == [1]
    with pytest.raises(Refused, match="is not trusted"):
        async with connect(Broker(**keys | {"ca_file": None})):
            pass


def test_it_waits_for_a_broker_that_starts_later(mosquitto, daemons):
    server = mosquitto()
    server.stop()
    daemon = daemons(server.url).launch()
    wait_until(lambda: daemon.get("/readyz") == (503, "not subscribed at the broker\n"), 300)
    server.start()
    wait_until(lambda: daemon.ready)
    assert f"cannot connect to {server.url}" in daemon.log
