"""The child process of `relay`. Its standard input is a socket to its parent."""

import contextlib
import pickle
import socket
import sys
import threading
from collections.abc import Iterator
from typing import NoReturn

import structlog
from msgspec import Struct
from structlog.typing import EventDict

from robinhood._control.embedded import relay
from robinhood._errors import RobinHoodError
from robinhood._rpc.client import RbcClient
from robinhood._wire import frames


class _Parent:
    def __init__(self) -> None:
        self._socket = socket.socket(fileno=sys.stdin.fileno())
        self._socket.setblocking(True)
        self._lock = threading.Lock()

    def messages(self) -> Iterator[Struct]:
        reader = frames.FrameReader(relay.TO_CHILD)
        with contextlib.suppress(OSError):
            while data := self._socket.recv(frames.READ_BYTES):
                yield from reader.feed(data)

    def tell(self, message: Struct) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._socket.sendall(frames.frame(message))

    def pass_on(self, _logger: object, level: str, event: EventDict) -> NoReturn:
        if level != "debug":
            self.tell(relay.Note(level, str(event.pop("event")), {key: str(value) for key, value in event.items()}))
        raise structlog.DropEvent


def main() -> None:
    parent = _Parent()
    structlog.configure(processors=[parent.pass_on])
    messages = parent.messages()
    start = next(messages, None)
    if not isinstance(start, relay.Start):
        return
    try:
        client = RbcClient(pickle.loads(start.pickled_config), start.server_id)
    except RobinHoodError as error:
        structlog.get_logger().error("relay_failed", error=error)
        return
    client.watch_routes(lambda plan: parent.tell(relay.TellRoutes(plan)))
    parent.tell(relay.Ready())
    for message in messages:
        if isinstance(message, frames.Reports):
            client.send(message.reports)
        elif isinstance(message, relay.Publish):
            client.publish(message.status)
        else:
            parent.tell(relay.TellCounts(client.counts()))
    client.close()


if __name__ == "__main__":
    main()
