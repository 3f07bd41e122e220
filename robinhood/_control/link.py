"""A worker's line to its controller. Workers import this module, so it loads nothing heavy, and never gRPC."""

import contextlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import Protocol

from msgspec.structs import replace

from robinhood._config import Config, layout
from robinhood._daemon import start_daemon
from robinhood._wire import frames
from robinhood._wire.reports import REPORT_BYTES, Advice, WorkerReport

CLOSE_TIMEOUT_S = 3.0

_REPORT_PERIOD_S, _ROUTING_REPORT_PERIOD_S = 0.5, 0.25
_SEND_TIMEOUT_S = 0.1

Collect = Callable[[], WorkerReport | None]
Advise = Callable[[Advice], None]

_log = logging.getLogger("robinhood.controller")


class ResizableStore(Protocol):
    def sizes(self) -> Mapping[str, tuple[int, int]]:
        """Each partition's limit and used bytes."""

    def resize(self, partition: str, limit_bytes: int, /) -> None:
        """Set a partition's limit, creating the partition if it is new."""


class Link(Protocol):
    def add_backend(self, name: str) -> None:
        """Give a new backend's partition its share of an embedded store, before returning."""

    def close(self) -> None:
        """Send the last report and stop."""

    def abandon(self) -> None:
        """In a forked child, let go of what belongs to the parent. Takes no lock and sends nothing."""


def report_period_s(config: Config) -> float:
    return min(_ROUTING_REPORT_PERIOD_S if config.routing.components else _REPORT_PERIOD_S, config.interval_s / 4)


def socket_identity(path: str) -> tuple[int, int] | None:
    """Tells one controller's socket from its successor's at the same path."""
    try:
        info = os.stat(path)
    except OSError:
        return None
    return info.st_dev, info.st_ino


class SocketLink:
    """Reports that the controller is not there to take are counted and dropped, never queued."""

    def __init__(self, config: Config, collect: Collect, advise: Advise) -> None:
        self._config, self._collect, self._advise = config, collect, advise
        self._path = layout.controller_socket(config)
        self._socket: socket.socket | None = None
        self._identity: tuple[int, int] | None = None
        self._reader = frames.FrameReader(frames.FROM_CONTROLLER)
        self._unsent = b""
        self._unsent_requests = self._dropped = 0
        self._advice = Advice()
        self._complaint = ""
        self._closing = threading.Event()
        self._abandoned = False
        self._thread = start_daemon("robinhood-link", self._run)

    @property
    def is_connected(self) -> bool:
        return self._socket is not None

    def add_backend(self, name: str) -> None:
        """The controller's partitions are those of its configuration file."""

    def close(self) -> None:
        if self._abandoned:
            return
        self._closing.set()
        if connection := self._socket:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RD)  # Wakes the thread, which can still write.
        if self._thread is not threading.current_thread():
            self._thread.join(CLOSE_TIMEOUT_S)

    def abandon(self) -> None:
        # Under gevent the thread is a greenlet, which outlives a fork and has to see this.
        self._abandoned = True
        if self._socket is not None:
            self._socket.close()

    def _run(self) -> None:
        period_s, last = report_period_s(self._config), False
        while not last and not self._abandoned:
            try:
                self._connect()
                # A host's workers share this clock, so they report together and the controller wakes once for all.
                self._listen((time.monotonic() // period_s + 1) * period_s)
                last = self._closing.is_set()
                if not self._abandoned:
                    # A pool's first worker is its controller too, and has only just begun to listen.
                    self._connect()
                    self._ship(self._collect())
            except Exception as error:
                self._complain(f"the link to the controller failed: {error!r}")
                last = last or self._closing.wait(period_s)
        if self._socket is not None:
            self._socket.close()

    def _connect(self) -> None:
        # A controller that was frozen may have been replaced, with this connection to it still open.
        if (identity := socket_identity(self._path)) not in (None, self._identity) and self._socket is not None:
            self._disconnect()
        self._identity = identity or self._identity
        if self._socket is not None or layout.runtime_dir_problem(self._config):
            return
        self._socket = socket.socket(socket.AF_UNIX)
        self._reader = frames.FrameReader(frames.FROM_CONTROLLER)
        try:
            self._socket.settimeout(_SEND_TIMEOUT_S)
            self._socket.connect(self._path)
            self._socket.sendall(frames.frame(frames.Join()))
        except OSError:
            self._disconnect()

    def _disconnect(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._dropped += self._unsent_requests
        self._socket, self._unsent, self._unsent_requests = None, b"", 0
        # With no controller to end them, sampling and stale serving end here.
        alone = replace(self._advice, key_rate=0.0, timeline_rate=0.0, reload_shares={})
        if alone != self._advice and not self._abandoned:
            self._take(frames.Advise(alone))

    def _listen(self, deadline: float) -> None:
        """Pass advice on as it arrives, until the next report is due."""
        while not self._abandoned and not self._closing.is_set() and (left_s := deadline - time.monotonic()) > 0:
            if self._socket is None:
                self._closing.wait(left_s)
                continue
            try:
                self._socket.settimeout(left_s)
                data = self._socket.recv(frames.READ_BYTES)
                for message in self._reader.feed(data):
                    self._take(message)
                if not data and not self._closing.is_set():
                    self._disconnect()
            except TimeoutError:
                return
            except OSError:
                self._disconnect()
            except frames.FrameError as error:
                self._complain(f"the controller at {self._path} cannot take reports: {error}")
                self._disconnect()

    def _take(self, message: object) -> None:
        if isinstance(message, frames.Refuse):
            raise frames.FrameError(message.reason)
        if isinstance(message, frames.Advise):
            self._advice = message.advice
            self._advise(message.advice)

    def _ship(self, report: WorkerReport | None) -> None:
        self._flush()
        if report is None:
            return
        report.dropped += self._dropped
        requests = report.dropped + len(report.reports) // REPORT_BYTES
        self._dropped = requests
        if self._socket is not None and not self._unsent:
            data = frames.frame(frames.Reports([report]))
            if len(data) <= frames.MAX_FRAME_BYTES:
                self._unsent, self._unsent_requests, self._dropped = data, requests, 0
                self._flush()

    def _flush(self) -> None:
        try:
            while self._socket is not None and self._unsent:
                self._socket.settimeout(_SEND_TIMEOUT_S)
                self._unsent = self._unsent[self._socket.send(self._unsent) :]
            self._unsent_requests = 0
        except TimeoutError:
            pass  # The controller is slow or frozen. The rest of this frame waits, and later reports are dropped.
        except OSError:
            self._disconnect()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            _log.warning("%s", complaint)
