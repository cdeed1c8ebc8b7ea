"""Real brokers on loopback, and a client that shares no code with the daemon."""

import contextlib
import os
import shutil
import socket
import subprocess
import time

import paho.mqtt.client as paho

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.embedded import embedded
from tests.ports import free_port

MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")


def wait_until(condition, timeout=120, what="the condition"):
    """The first true value of `condition()`. The timeout allows for a slow, busy machine."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.02)
    return value


def listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


class Mosquitto:
    """Mosquitto with persistence and a long queue. `settings` are further lines of its config."""

    def __init__(self, folder, *settings):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = folder / f"mosquitto-{self.port}.conf"
        lines = [
            f"listener {self.port} 127.0.0.1",
            "user root",  # Only root heeds this; it would otherwise lose access to the folder.
            f"persistence_location {folder}/",
            f"persistence_file mosquitto-{self.port}.db",
        ]
        defaults = {
            "persistence": "true",
            "allow_anonymous": "true",
            "max_queued_messages": "1000000",
        }
        defaults["set_tcp_nodelay"] = "true"
        given = {line.split()[0] for line in settings}
        lines += [f"{key} {value}" for key, value in defaults.items() if key not in given]
        self.config.write_text("\n".join([*lines, *settings, ""]))

    def start(self):
        with self.config.with_suffix(".log").open("a") as log:
            self.process = subprocess.Popen([MOSQUITTO, "-c", self.config], stderr=log, stdout=log)
        wait_until(lambda: self.process.poll() is not None or listening(self.port))
        assert self.process.poll() is None, self.config.with_suffix(".log").read_text()
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait()

    __enter__ = start

    def __exit__(self, *error):
        self.stop()


@contextlib.contextmanager
def any_broker(folder):
    """Mosquitto if it is installed, or else the embedded broker. Either has `url` and `port`."""
    if MOSQUITTO:
        with Mosquitto(folder) as server:
            yield server
    else:
        broker = Broker(url=f"mqtt://127.0.0.1:{free_port()}")
        with embedded(broker):
            yield broker


class Client:
    """A paho client with a lasting session. `messages` holds (topic, payload) as they came."""

    def __init__(self, port, *filters, prepare=None):
        self.messages = []
        name = f"test{os.urandom(6).hex()}"
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        self.paho.on_message = lambda _, __, m: self.messages.append((m.topic, m.payload))
        self.paho.reconnect_delay_set(0.1, 0.5)
        if prepare:
            prepare(self.paho)
        self.paho.connect("127.0.0.1", port)
        self.paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.paho.loop_start()
        wait_until(self.paho.is_connected, what="the broker")
        if filters:
            granted = []
            self.paho.on_subscribe = lambda *_: granted.append(True)
            self.paho.subscribe([(text, 1) for text in filters])
            wait_until(lambda: granted, what="the subscription")

    def publish(self, topic, *payloads, qos=1, retain=False):
        """Publish each payload, and return when the broker has them all."""
        wait_until(self.paho.is_connected, what="the broker")
        sent = [self.paho.publish(topic, payload, qos, retain) for payload in payloads]
        sent[-1].wait_for_publish(120)

    def on(self, topic):
        return [payload for name, payload in list(self.messages) if name == topic]

    def wait(self, topic, count=1):
        """The payloads on a topic, once there are at least `count`."""
        wait_until(lambda: len(self.on(topic)) >= count, what=f"{count} messages on {topic}")
        return self.on(topic)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.paho.disconnect()
        self.paho.loop_stop()
