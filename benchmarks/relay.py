"""The daemon's yardstick: a bare aiomqtt relay that publishes two messages for each it gets.

python -m benchmarks.relay PORT
"""

import asyncio
import socket
import sys

import aiomqtt

AT_ONCE = 20  # Publications that await their acknowledgement: paho's default window.


async def relay(port):
    outgoing = asyncio.Queue(1000)
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        client.pending_calls_threshold = AT_ONCE

        async def publish():
            while True:
                await client.publish(*await outgoing.get(), qos=1)

        async with asyncio.TaskGroup() as group:
            for _ in range(AT_ONCE):
                group.create_task(publish())
            await client.subscribe("in/+", qos=1)
            print("ready", flush=True)
            async for message in client.messages:
                for kind in ("filtered", "smoothed"):
                    await outgoing.put((f"out/{message.topic.value[3:]}/{kind}", message.payload))


if __name__ == "__main__":
    asyncio.run(relay(int(sys.argv[1])))
