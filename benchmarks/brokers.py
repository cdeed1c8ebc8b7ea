"""Other brokers for the fault run, each with its defaults and only on loopback.

They are not installed for the tests. `nats-server` and `rabbitmq-server` are looked for on the
PATH, and the npm package `aedes` in the folder that AEDES names.
"""

import os
import signal
import subprocess

from tests.brokers import Mosquitto, listening, wait_until
from tests.ports import free_port


class _Server:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def launch(self, *command, **options):
        log = self.folder / "broker.log"
        with log.open("a") as file:
            self.process = subprocess.Popen(
                command, stdout=file, stderr=file, start_new_session=True, **options
            )
        wait_until(lambda: self.process.poll() is not None or listening(self.port))
        assert self.process.poll() is None, log.read_text()
        return self

    def stop(self):
        os.killpg(self.process.pid, signal.SIGTERM)
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop()


class Nats(_Server):
    def start(self):
        (config := self.folder / "nats.conf").write_text(
            f"server_name: faults\nlisten: 127.0.0.1:{free_port()}\n"
            f'jetstream {{ store_dir: "{self.folder}" }}\n'
            f"mqtt {{ listen: 127.0.0.1:{self.port} }}\n"
        )
        return self.launch("nats-server", "-c", config)


class Aedes(_Server):
    """It keeps its sessions in memory, so a restart loses them."""

    def start(self):
        script = (
            "import { Aedes } from 'aedes'; import { createServer } from 'node:net';"
            "const broker = await Aedes.createBroker();"
            "broker.on('clientError', (client, error) => console.log(client.id, error.message));"
            f"createServer(broker.handle).listen({self.port}, '127.0.0.1')"
        )
        return self.launch("node", "--input-type=module", "-e", script, cwd=os.environ["AEDES"])


class RabbitMQ(_Server):
    def start(self):
        (config := self.folder / "rabbitmq.conf").write_text(
            f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            "distribution.listener.interface = 127.0.0.1\n"
        )
        (plugins := self.folder / "plugins").write_text("[rabbitmq_mqtt].")
        paths = {"CONFIG_FILE": config, "ENABLED_PLUGINS_FILE": plugins}
        paths |= {"MNESIA_BASE": self.folder / "data", "LOG_BASE": self.folder / "logs"}
        ours = {f"RABBITMQ_{name}": str(path) for name, path in paths.items()}
        ours |= {"RABBITMQ_NODENAME": "faults@localhost", "ERL_EPMD_ADDRESS": "127.0.0.1"}
        return self.launch("rabbitmq-server", env=os.environ | ours)


BROKERS = {"mosquitto": Mosquitto, "nats": Nats, "aedes": Aedes, "rabbitmq": RabbitMQ}
