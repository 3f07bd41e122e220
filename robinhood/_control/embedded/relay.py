"""The way from an embedded controller to the RBC server: a child process that speaks gRPC for it.

gRPC crashes or hangs after `fork` and under gevent, so it must not be loaded into an application. The child is
`relay_child`. It is started again if it dies, and it leaves when its parent's end of their socket closes.
"""

import contextlib
import os
import pickle
import queue
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence

import msgspec
from msgspec import Struct
from structlog.typing import FilteringBoundLogger

from robinhood._config import Config
from robinhood._daemon import start_daemon
from robinhood._wire import frames
from robinhood._wire.reports import Counts, WorkerReport
from robinhood._wire.round_summary import RoundSummary

_TIMEOUT_S = 2.0
_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 60.0


class Start(Struct, tag=True):
    pickled_config: bytes
    server_id: str


class Publish(Struct, tag=True):
    status: RoundSummary


class AskCounts(Struct, tag=True):
    pass


class Ready(Struct, tag=True):
    pass


class TellCounts(Struct, tag=True):
    counts: Counts | None


class TellRoutes(Struct, tag=True):
    routing: bytes


class Note(Struct, tag=True):
    """One of the child's log events, which belong in the application's log."""

    level: str
    event: str
    fields: dict[str, str]


TO_CHILD: "msgspec.msgpack.Decoder[Start | frames.Reports | Publish | AskCounts]" = msgspec.msgpack.Decoder(
    Start | frames.Reports | Publish | AskCounts
)
_FROM_CHILD: "msgspec.msgpack.Decoder[Ready | TellCounts | TellRoutes | Note]" = msgspec.msgpack.Decoder(
    Ready | TellCounts | TellRoutes | Note
)


class Relay:
    """An `Uplink`. What it is given before its child is ready, or while there is none, is dropped."""

    def __init__(self, config: Config, server_id: str, log: FilteringBoundLogger) -> None:
        self._start = frames.frame(Start(pickle.dumps(config), server_id))
        self._log = log
        self._child: subprocess.Popen[bytes] | None = None
        self._socket: socket.socket | None = None
        self._ready = self._abandoned = False
        self._answers: queue.Queue[Counts | None] = queue.Queue()
        self._closing = threading.Event()
        self._on_routes: Callable[[bytes], None] | None = None
        self._plan = b""
        self._thread = start_daemon("robinhood-relay", self._supervise)

    def watch_routes(self, callback: Callable[[bytes], None]) -> None:
        self._on_routes = callback
        if self._plan:
            callback(self._plan)

    def send(self, reports: Sequence[WorkerReport]) -> None:
        if reports:
            self._tell(frames.Reports(list(reports)))

    def publish(self, status: RoundSummary) -> None:
        self._tell(Publish(status))

    def counts(self) -> Counts | None:
        self._answers = queue.Queue()  # A late answer to the last question may be in the old one.
        with contextlib.suppress(queue.Empty):
            if self._tell(AskCounts()):
                return self._answers.get(timeout=_TIMEOUT_S)
        return None

    def close(self) -> None:
        self._closing.set()
        if self._ready and (connection := self._socket):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_WR)  # The child sends what it has, and leaves.
            self._thread.join(_TIMEOUT_S)
        self._kill_child()
        self._thread.join(_TIMEOUT_S)

    def abandon(self) -> None:
        self._abandoned, self._ready, self._child = True, False, None
        if self._socket is not None:
            self._socket.close()

    def _tell(self, message: Struct) -> bool:
        if not self._ready or (connection := self._socket) is None:
            return False
        try:
            connection.sendall(frames.frame(message))
        except OSError:
            self._kill_child()
            return False
        return True

    def _kill_child(self) -> None:
        self._ready = False
        if child := self._child:
            child.kill()

    def _supervise(self) -> None:
        retry_s = _FIRST_RETRY_S
        while not self._abandoned and not self._closing.is_set():
            problem = "it exited"
            try:
                self._run_child()
            except Exception as error:
                problem = repr(error)
            retry_s = _FIRST_RETRY_S if self._ready else min(2 * retry_s, _LAST_RETRY_S)
            self._kill_child()
            if child := self._child:
                child.wait()
            if not self._abandoned and not self._closing.is_set():
                self._log.warning("relay_stopped", problem=problem, retry_s=retry_s)
                self._closing.wait(retry_s)

    def _run_child(self) -> None:
        self._socket, childs_end = socket.socketpair()
        with self._socket as connection:
            with childs_end:
                self._child = subprocess.Popen(
                    [_python(), "-P", "-m", "robinhood._control.embedded.relay_child"],
                    stdin=childs_end.fileno(),
                    stdout=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                    # Ctrl-C is for the application, which may still have a last report to send.
                    start_new_session=True,
                )
            connection.settimeout(_TIMEOUT_S)
            connection.sendall(self._start)
            reader = frames.FrameReader(_FROM_CHILD)
            while not self._abandoned and (self._ready or not self._closing.is_set()):
                with contextlib.suppress(TimeoutError):
                    if not (data := connection.recv(frames.READ_BYTES)):
                        return
                    for message in reader.feed(data):
                        self._take(message)

    def _take(self, message: Ready | TellCounts | TellRoutes | Note) -> None:
        if isinstance(message, Ready):
            self._ready = True
        elif isinstance(message, TellCounts):
            self._answers.put(message.counts)
        elif isinstance(message, TellRoutes):
            self._plan = message.routing
            if self._on_routes is not None:
                self._on_routes(self._plan)
        else:
            (self._log.info if message.level == "info" else self._log.warning)(message.event, **message.fields)


def _python() -> str:
    """Under uWSGI and mod_wsgi, `sys.executable` is the web server."""
    if os.path.basename(sys.executable).lower().startswith(("python", "pypy")):
        return sys.executable
    return os.path.join(sys.prefix, "bin", "python3")
