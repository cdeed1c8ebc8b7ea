"""Ports for the servers that tests start, which nothing else takes while a server is down.

The system lends the ports from 32768 up to outgoing connections, so these lie below. Each process
claims a block of them by listening on its first, and gives out the others once each.
"""

import atexit
import socket

BLOCK = 50


def _listener(port):
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError:
        return None


def _unused():
    for first in range(20_000, 32_000, BLOCK):
        if claim := _listener(first):
            atexit.register(claim.close)
            for port in range(first + 1, first + BLOCK):
                if probe := _listener(port):
                    probe.close()
                    yield port


free_port = _unused().__next__
