"""What the MQTT client alone costs: a bare relay that publishes two messages for each it gets.

    python -m benchmarks.clients [--readings 20000]

It is the reason that the daemon has a connection of its own. Costs are the relay's CPU time.
"""

import argparse
import asyncio
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import aiomqtt
import paho.mqtt.client as paho

from benchmarks.load import Load, cpu_seconds
from benchmarks.timing import print_table
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt.connection import connect
from tests.brokers import Mosquitto
from tests.daemon.harness import ROOT

AT_ONCE = 20  # Publications that await their acknowledgement: Mosquitto's default limit.
NO_DELAY = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1


def targets(topic):
    return [f"{topic.replace('/in/', '/out/')}/{kind}" for kind in ("smoothed", "filtered")]


async def own(port):
    def relay(messages):
        acknowledge(messages)
        link.publish([OutgoingMessage(t, m.payload) for m in messages for t in targets(m.topic)])

    async with connect(Broker(url=f"127.0.0.1:{port}"), relay) as link:
        await link.listen(["own/in/+"])
        print("ready", flush=True)
        await link.wait_lost()


async def with_paho(port):
    def relay(client, _, message):
        client.ack(message.mid, 1)
        for topic in targets(message.topic):
            client.publish(topic, message.payload, 1)

    client = paho.Client(paho.CallbackAPIVersion.VERSION2, manual_ack=True)
    client.on_message, client.on_subscribe = relay, lambda *_: print("ready", flush=True)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(*NO_DELAY)
    client.subscribe("paho/in/+", 1)
    client.loop_forever()


async def with_aiomqtt(port):
    outgoing = asyncio.Queue(1000)
    async with aiomqtt.Client("127.0.0.1", port, socket_options=[NO_DELAY]) as client:
        client.pending_calls_threshold = AT_ONCE

        async def publish():
            while True:
                await client.publish(*await outgoing.get(), qos=1)

        async with asyncio.TaskGroup() as group:
            for _ in range(AT_ONCE):
                group.create_task(publish())
            await client.subscribe("aiomqtt/in/+", qos=1)
            print("ready", flush=True)
            async for message in client.messages:
                for topic in targets(message.topic.value):
                    await outgoing.put((topic, message.payload))


RELAYS = {"own": own, "paho": with_paho, "aiomqtt": with_aiomqtt}


async def measure(server, name, count):
    command = [sys.executable, "-m", "benchmarks.clients", "--relay", name, str(server.port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=ROOT) as relay:
        try:
            relay.stdout.readline()
            async with Load(name, 200, sample=10).connected(server.url) as load:
                before = cpu_seconds(relay.pid)
                await load.saturate(count, 2000)
                return (cpu_seconds(relay.pid) - before) / count * 1e6
        finally:
            relay.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readings", type=int, default=20_000)
    parser.add_argument("--relay", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.relay:
        return asyncio.run(RELAYS[options.relay[0]](int(options.relay[1])))
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as server:
        rows = [[name, asyncio.run(measure(server, name, options.readings))] for name in RELAYS]
    print_table(["Client", "CPU for a message in and two out, µs"], rows)


if __name__ == "__main__":
    main()
