"""A network that a test can disturb."""

import contextlib
import socket
import threading


class Cable:
    """Forwards a port of its own to `server`, unless it is `cut`. A change of `server` leaves open connections alone.

    `hold` sees each piece that a client sends, and may take its time. The piece is delivered even if the client has
    gone by then.
    """

    def __init__(self, server):
        self.server, self.cut, self.hold = server, False, None
        # How many pieces the server has sent.
        self.answers = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    server = socket.create_connection(("127.0.0.1", self.server.port))
                except OSError:
                    client.close()
                    continue
                for ends in ((client, server, True), (server, client, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target, from_client):
        with source:
            with contextlib.suppress(OSError):
                while (data := source.recv(65536)) and not self.cut:
                    if from_client and (hold := self.hold):
                        hold(data)
                    self.answers += not from_client
                    target.sendall(data)
            with contextlib.suppress(OSError):
                target.shutdown(socket.SHUT_RDWR if self.cut or not from_client else socket.SHUT_WR)


@contextlib.contextmanager
def cut(cable):
    cable.cut = True
    yield
    cable.cut = False
