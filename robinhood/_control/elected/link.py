"""A worker of a pool. It reports through the controller's socket, and becomes the controller if there is none."""

import math
import os
import threading
import time
from weakref import WeakSet

from robinhood._config import Config, layout
from robinhood._control.controller import folder_id
from robinhood._control.elected.seat import Seat
from robinhood._control.elected.term import Term, settings_digest
from robinhood._control.embedded.relay import Relay
from robinhood._control.link import CLOSE_TIMEOUT_S, Advise, Collect, SocketLink, report_period_s
from robinhood._control.logs import library_logger
from robinhood._daemon import start_daemon
from robinhood._stores.shm.store import SharedStore
from robinhood._wire.reports import WorkerReport

# A process whose settings are not those of the last controller may be a script beside the service. It leaves a vacant
# seat to the service's workers for this long.
_DEFERRED_S = 2.0

_links: "WeakSet[ElectedLink]" = WeakSet()


class ElectedLink:
    def __init__(self, config: Config, collect: Collect, advise: Advise, store: SharedStore) -> None:
        self._config, self._collect, self._store = config, collect, store
        self._log, self._pid = library_logger(), os.getpid()
        self._seat = Seat(layout.controller_socket(config))
        self._backends: list[str] = []
        self._term: Term | None = None
        self._relay: Relay | None = None
        self._complaint = ""
        self._closing = threading.Event()
        self._reports = SocketLink(config, self._report, advise)
        _links.add(self)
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
        self._term = self._relay = None
        self._store.let_go()

    def _report(self) -> WorkerReport:
        """The controller gives memory to the backends that it hears of, so an idle worker still names its own."""
        return self._collect() or WorkerReport(self._backends)

    def _goes_on(self) -> bool:
        # Under gevent the thread is a greenlet, which outlives a fork.
        return self._pid == os.getpid() and not self._closing.is_set()

    def _run(self) -> None:
        digest, vacant_since_s = settings_digest(self._config), math.inf
        while self._goes_on():
            try:
                self._store.maintain()
                now_s, is_vacant = time.monotonic(), self._seat.is_vacant(self._reports.is_connected)
                vacant_since_s = min(vacant_since_s, now_s) if is_vacant else math.inf
                deferred_s = 0.0 if self._store.has_settings(digest) else _DEFERRED_S
                if now_s >= vacant_since_s + deferred_s and self._store.pool is not None:
                    vacant_since_s = math.inf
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
            self._term.serve(self._goes_on)
        finally:
            parts, self._term, self._relay = (self._term, self._relay), None, None
            # In a forked child they have been abandoned.
            for part in parts:
                if part is not None and self._pid == os.getpid():
                    part.close()

    def _complain(self, event: str, error: Exception) -> None:
        if self._complaint != repr(error) and self._goes_on():
            self._complaint = repr(error)
            self._log.warning(event, error=repr(error))


def _abandon_all() -> None:
    """A child that never uses the cache would otherwise keep the controller's socket and the metrics port open."""
    for link in list(_links):
        link.abandon()
    _links.clear()


os.register_at_fork(after_in_child=_abandon_all)
