"""A network between the daemon and its broker that a test can break."""

import contextlib
import socket
import threading


class Proxy:
    """While `mute`, what the daemon sends is lost, as in a link that has begun to fail."""

    def __init__(self, port):
        self.mute, self._target, self._open = False, port, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """End every connection. Later ones work."""
        ends, self._open = self._open, []
        for end in ends:
            _close(end)
        self.mute = False

    def __enter__(self):
        return self

    def __exit__(self, *error):
        _close(self._server)
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                far = socket.create_connection(("127.0.0.1", self._target))
                self._open += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink, upstream):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not (upstream and self.mute):
                    sink.sendall(data)
        _close(sink)


def _close(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
