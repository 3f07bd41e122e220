"""The controller as a thread of the application, for `store = "memory"`."""

import contextlib
import os
import secrets
import socket
import threading
import time
from collections.abc import Mapping

from robinhood._config import Config, layout
from robinhood._control import runtime_dir
from robinhood._control.controller import Allotment, Controller, server_id
from robinhood._control.embedded.memory import EmbeddedMemory
from robinhood._control.embedded.relay import Relay
from robinhood._control.link import CLOSE_TIMEOUT_S, Advise, Collect, ResizableStore, report_period_s
from robinhood._control.logs import library_logger
from robinhood._control.worker_server import WorkerServer
from robinhood._daemon import start_daemon
from robinhood._errors import RobinHoodError
from robinhood._wire.reports import Advice


class _NoMemory:
    """A router's link has measurements to pass on, and nothing to allocate."""

    def allotments(self) -> Mapping[str, Allotment]:
        return {}

    def set_targets(self, shares: Mapping[str, float]) -> None:
        pass


class EmbeddedLink:
    def __init__(self, config: Config, collect: Collect, advise: Advise, store: ResizableStore | None) -> None:
        self._config, self._collect, self._advise = config, collect, advise
        self._log = library_logger()
        if config.controller.listen is not None and store is not None:
            self._log.warning("listen_ignored", reason="an embedded controller serves no HTTP; the RBC server does")
        self._memory = None if store is None else EmbeddedMemory(config, store)
        # One process may have several links.
        name = f"{os.getpid()}-{secrets.token_hex(2)}"
        self._relay = Relay(config, server_id(name), self._log) if config.rbc_servers else None
        self._controller = Controller(config, self._memory or _NoMemory(), self._relay, self._log)
        self._worker_server = self._open_worker_server(name) if store is not None and config.runtime_dir else None
        self._advice: Advice | None = None
        self._advice_lock = threading.Lock()
        self._controller.on_advice = self._deliver_advice
        self._closing = threading.Event()
        self._abandoned = False
        self._thread = start_daemon("robinhood-controller", self._run)

    def add_backend(self, name: str) -> None:
        if self._memory is not None:
            self._memory.add_backend(name)

    def close(self) -> None:
        if self._abandoned:
            return
        self._closing.set()
        if self._worker_server is not None:
            self._worker_server.wake()
        if self._thread is not threading.current_thread():
            self._thread.join(CLOSE_TIMEOUT_S)

    def abandon(self) -> None:
        self._abandoned = True
        for part in (self._worker_server, self._relay):
            if part is not None:
                part.abandon()

    def _open_worker_server(self, name: str) -> WorkerServer | None:
        """A socket for `robinhood status` and `robinhood record`. The cache works as well without it."""
        try:
            runtime_dir.prepare(self._config)
            for path in layout.embedded_sockets(self._config):
                _unlink_if_dead(path)
            return WorkerServer(layout.embedded_socket(self._config, name), self._controller, self._log)
        except (RobinHoodError, OSError) as error:
            self._log.info("status_socket_unavailable", error=str(error))
            return None

    def _run(self) -> None:
        round_due_s = time.monotonic() + self._config.interval_s
        last, complaint = False, ""
        while not last and not self._abandoned:
            try:
                self._deliver_advice()
                self._wait(min(round_due_s, time.monotonic() + report_period_s(self._config)))
                if self._abandoned:
                    return
                last = self._closing.is_set()
                self._report(flush=last)
                if not last and time.monotonic() >= round_due_s:
                    round_due_s = max(round_due_s, time.monotonic() - self._config.interval_s / 2)
                    round_due_s += self._config.interval_s
                    self._controller.run_round()
            except Exception as error:
                if self._abandoned:
                    return
                if complaint != (complaint := repr(error)):
                    self._log.warning("controller_failed", error=complaint)
                last = last or self._closing.wait(report_period_s(self._config))
        for part in (self._worker_server, self._relay):
            if part is not None and not self._abandoned:
                part.close()

    def _wait(self, deadline: float) -> None:
        while not self._abandoned and not self._closing.is_set() and (left_s := deadline - time.monotonic()) > 0:
            if self._worker_server is None:
                self._closing.wait(left_s)
            else:
                self._worker_server.poll(left_s)

    def _report(self, flush: bool) -> None:
        if (report := self._collect()) is not None:
            (self._worker_server or self._controller).ingest(report)
        self._controller.forward(flush)
        if self._memory is not None:
            self._memory.review_loans()

    def _deliver_advice(self) -> None:
        # Route plans arrive on the relay's thread.
        with self._advice_lock:
            if self._advice != (advice := self._controller.advice):
                self._advice = advice
                self._advise(advice)


def _unlink_if_dead(path: str) -> None:
    with socket.socket(socket.AF_UNIX) as probe, contextlib.suppress(OSError):
        probe.setblocking(False)
        try:
            probe.connect(path)
        except ConnectionRefusedError:
            # A neighbour that is starting at this moment has bound its socket, but may not be listening yet.
            if time.time() - os.stat(path).st_mtime > 1:
                os.unlink(path)
