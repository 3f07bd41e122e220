"""A worker of a pool. It reports through the controller's socket, and becomes the controller if there is none."""

import os
import threading
from typing import TYPE_CHECKING

from robinhood._config import Config, layout
from robinhood._control.controller import folder_id
from robinhood._control.elected.seat import Seat
from robinhood._control.elected.term import Term
from robinhood._control.embedded.relay import Relay
from robinhood._control.link import CLOSE_TIMEOUT_S, Advise, Collect, SocketLink, report_period_s
from robinhood._control.logs import library_logger
from robinhood._daemon import start_daemon
from robinhood._errors import ServiceError
from robinhood._stores.shm.store import SharedStore
from robinhood._wire.reports import WorkerReport

if TYPE_CHECKING:
    from robinhood._control.metrics import MetricsServer


class ElectedLink:
    def __init__(self, config: Config, collect: Collect, advise: Advise, store: SharedStore) -> None:
        self._config, self._collect, self._store = config, collect, store
        self._log, self._pid = library_logger(), os.getpid()
        self._seat = Seat(layout.controller_socket(config))
        self._backends: list[str] = []
        self._term: Term | None = None
        self._relay: Relay | None = None
        self._metrics: MetricsServer | None = None
        self._complaint = ""
        self._closing = threading.Event()
        self._reports = SocketLink(config, self._report, advise)
        self._thread = start_daemon("robinhood-controller", self._run)

    def add_backend(self, name: str) -> None:
        if name not in self._backends:
            self._backends = [*self._backends, name]

    def close(self) -> None:
        if self._pid != os.getpid():
            return
        self._reports.close()
        self._closing.set()
        if term := self._term:
            term.wake()
        if self._thread is not threading.current_thread():
            self._thread.join(CLOSE_TIMEOUT_S)

    def abandon(self) -> None:
        for part in (self._reports, self._term, self._relay):
            if part is not None:
                part.abandon()
        if self._metrics is not None:
            self._metrics.socket.close()

    def _report(self) -> WorkerReport:
        """The controller gives memory to the backends that it hears of, so an idle worker still names its own."""
        return self._collect() or WorkerReport(self._backends)

    def _goes_on(self) -> bool:
        # Under gevent the thread is a greenlet, which outlives a fork.
        return self._pid == os.getpid() and not self._closing.is_set()

    def _run(self) -> None:
        while self._goes_on():
            try:
                self._store.maintain()
                if layout.runtime_dir_is_private(self._config) and self._seat.is_vacant(self._reports.is_connected):
                    self._serve()
            except Exception as error:
                self._complain("controller_failed", error)
            self._closing.wait(report_period_s(self._config))

    def _serve(self) -> None:
        config = self._config
        try:
            self._relay = Relay(config, folder_id(config), self._log) if config.rbc_servers else None
            self._term = Term(config, self._store, self._relay, self._log)
            self._log.info("controller_elected", pid=self._pid)
            self._term.serve(self._goes_on, self._serve_metrics)
        finally:
            parts, self._term, self._relay, self._metrics = (self._metrics, self._term, self._relay), None, None, None
            for part in parts:
                if part is not None and self._pid == os.getpid():
                    part.close()

    def _serve_metrics(self) -> None:
        """The port may be the last controller's for a while yet."""
        listen, term = self._config.controller.listen, self._term
        if listen is None or term is None or self._metrics is not None:
            return
        from robinhood._control.metrics import MetricsServer, StatusMetrics

        has_rbc_server = bool(self._config.rbc_servers)
        try:
            self._metrics = MetricsServer(
                listen, lambda: StatusMetrics(term.controller.status(), has_rbc_server), lambda: True
            )
        except ServiceError as error:
            self._complain("metrics_unavailable", error)

    def _complain(self, event: str, error: Exception) -> None:
        if self._complaint != repr(error) and self._goes_on():
            self._complaint = repr(error)
            self._log.warning(event, error=repr(error))
