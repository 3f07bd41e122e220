"""The controller's end of its socket. One thread serves every peer, and waits for none of them."""

import contextlib
import os
import selectors
import socket
from collections.abc import Callable, Sequence

from structlog.typing import FilteringBoundLogger

from robinhood._config import layout
from robinhood._control.controller import Controller
from robinhood._wire import frames
from robinhood._wire.reports import Advice, WorkerReport

MAX_PEERS = 4096

_MAX_RECORDER_BACKLOG_BYTES = 64 * 2**20
_ACCEPT_RETRY_S = 1.0


class _Peer:
    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.reader = frames.FrameReader(frames.TO_CONTROLLER)
        self.unsent = bytearray()
        self.is_worker = False
        self.advice: Advice | None = None


class WorkerServer:
    def __init__(
        self,
        path: str,
        controller: Controller,
        log: FilteringBoundLogger,
        on_backends: Callable[[Sequence[str]], None] = lambda _: None,
    ) -> None:
        """Listen at `path`, which the caller knows to be nobody else's. `on_backends` is told those of each report."""
        self._on_backends = on_backends
        self._path, self._controller, self._log = path, controller, log
        self._peers: set[_Peer] = set()
        self._recorders: dict[_Peer, frames.Record] = {}
        with contextlib.suppress(FileNotFoundError):
            os.unlink(path)
        self._listener = socket.create_server(path, family=socket.AF_UNIX, backlog=1024)
        os.chmod(path, layout.socket_mode(controller.config))
        self._accepting = False
        self._alarm, self._bell = socket.socketpair()
        for end in (self._listener, self._alarm, self._bell):
            end.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._alarm, selectors.EVENT_READ)

    def wake(self) -> None:
        """End the current `poll` early, from any thread, so that new advice goes out."""
        with contextlib.suppress(OSError):
            self._bell.send(b"\0")

    def poll(self, timeout_s: float) -> None:
        if not self._accepting:
            self._selector.register(self._listener, selectors.EVENT_READ)
            self._accepting = True
        for key, events in self._selector.select(timeout_s):
            if key.fileobj is self._alarm:
                self._alarm.recv(frames.READ_BYTES)
                self._push_advice()
            elif key.fileobj is self._listener:
                self._accept()
            elif key.data in self._peers and events & selectors.EVENT_READ:
                self._read(key.data)
            elif key.data in self._peers:
                self._write(key.data)

    def ingest(self, report: WorkerReport) -> None:
        uncached = set(report.uncached)
        self._on_backends([name for name in report.backends if name not in uncached])
        self._controller.ingest(report)
        for recorder in list(self._recorders):
            if len(recorder.unsent) < _MAX_RECORDER_BACKLOG_BYTES:
                self._send(recorder, frames.frame(frames.Reports([report])))
            else:
                self._stop_recording(recorder)
                self._send(recorder, frames.frame(frames.Refuse("the recorder fell behind; lower the rates")))

    def close(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path)
        self.abandon()

    def abandon(self) -> None:
        """Close this process's descriptors, and change nothing that a forked relative shares."""
        self._selector.close()
        for end in (self._listener, self._alarm, self._bell, *(peer.socket for peer in self._peers)):
            end.close()

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except BlockingIOError:
            return
        except OSError as error:
            # Out of descriptors. The listener stays readable, so it is left out of one wait rather than spun on.
            self._log.warning("accept_failed", error=str(error))
            self._selector.unregister(self._listener)
            self._accepting = False
            self._selector.select(_ACCEPT_RETRY_S)
            return
        connection.setblocking(False)
        peer = _Peer(connection)
        self._peers.add(peer)
        self._selector.register(connection, selectors.EVENT_READ, peer)
        if len(self._peers) > MAX_PEERS:
            self._refuse(peer, f"over the limit of {MAX_PEERS:,} workers for one controller")

    def _read(self, peer: _Peer) -> None:
        try:
            data = peer.socket.recv(frames.READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._drop(peer)
            return
        try:
            for message in peer.reader.feed(data):
                self._handle(peer, message)
        except frames.FrameError as error:
            self._refuse(peer, str(error))

    def _handle(self, peer: _Peer, message: frames.Join | frames.Reports | frames.AskStatus | frames.Record) -> None:
        if isinstance(message, frames.Reports):
            for report in message.reports:
                self.ingest(report)
        elif isinstance(message, frames.Join):
            peer.is_worker = True
            self._write(peer)
        elif isinstance(message, frames.AskStatus):
            self._send(peer, frames.frame(frames.TellStatus(self._controller.status())))
        elif peer in self._peers:
            self._recorders[peer] = message
            self._set_recording_rates()

    def _push_advice(self) -> None:
        for peer in [peer for peer in self._peers if peer.is_worker]:
            self._write(peer)

    def _send(self, peer: _Peer, data: bytes) -> None:
        peer.unsent += data
        self._write(peer)

    def _write(self, peer: _Peer) -> None:
        """Send what the socket will take. A worker that is not reading is owed only the newest advice."""
        if peer not in self._peers:
            return
        try:
            while True:
                advice = self._controller.advice
                if not peer.unsent and peer.is_worker and peer.advice != advice:
                    peer.advice, peer.unsent = advice, bytearray(frames.frame(frames.Advise(advice)))
                if not peer.unsent:
                    break
                del peer.unsent[: peer.socket.send(peer.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            # A worker that is leaving stops reading first, and its last report may be still to come.
            peer.is_worker = False
            peer.unsent.clear()
        self._selector.modify(peer.socket, selectors.EVENT_READ | (selectors.EVENT_WRITE if peer.unsent else 0), peer)

    def _refuse(self, peer: _Peer, reason: str) -> None:
        self._log.warning("peer_refused", reason=reason)
        self._send(peer, frames.frame(frames.Refuse(reason)))
        self._drop(peer)

    def _drop(self, peer: _Peer) -> None:
        self._peers.remove(peer)
        self._selector.unregister(peer.socket)
        peer.socket.close()
        self._stop_recording(peer)

    def _stop_recording(self, peer: _Peer) -> None:
        if self._recorders.pop(peer, None) is not None:
            self._set_recording_rates()

    def _set_recording_rates(self) -> None:
        asked = self._recorders.values()
        self._controller.record_at(
            max((record.key_rate for record in asked), default=0.0),
            max((record.timeline_rate for record in asked), default=0.0),
        )
