"""The built-in broker, for a machine that has none."""

import contextlib
import socket
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from streamsmc.daemon.config.broker import Broker

_EMBEDDED = """\
id = 0
[router]
max_connections = 1000
max_outgoing_packet_count = 200
max_segment_size = 16777216
max_segment_count = 8
[{listener}.1]
name = "streamsmc"
listen = "{address}"
next_connection_delay_ms = 1
[{listener}.1.connections]
connection_timeout_ms = 60000
max_payload_size = 16777216
max_inflight_count = 100
dynamic_filters = true
"""


@contextlib.contextmanager
def embedded(broker: Broker) -> Iterator[Callable[[], bool]]:
    """Serve the address from a child process that keeps nothing on disk; tell if it lives."""
    import iotcore

    address = f"{socket.gethostbyname(broker.host)}:{broker.port}"
    listener = "v5" if broker.protocol == "5" else "v4"
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "broker.toml")
        config.write_text(_EMBEDDED.format(listener=listener, address=address))
        server: Any = iotcore.Broker(config_path=str(config))
        try:
            server.start(timeout=60)
        except (OSError, RuntimeError) as error:
            raise OSError(
                f"the embedded broker cannot serve {address}: {error}; change broker.url, "
                "or remove broker.embedded to use a broker that is already there"
            ) from None
    try:
        yield lambda: server.is_running
    finally:
        server.stop()


def free_port() -> int:
    """A loopback port that nothing listens on just now."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
