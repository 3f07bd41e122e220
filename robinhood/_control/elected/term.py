"""One process's time as the controller of a pool."""

import contextlib
import time
from collections.abc import Callable

from structlog.typing import FilteringBoundLogger

from robinhood._config import Config, layout
from robinhood._control.controller import Controller, Uplink
from robinhood._control.elected.memory import PoolMemory
from robinhood._control.elected.seat import Seat
from robinhood._control.link import CLOSE_TIMEOUT_S, report_period_s
from robinhood._control.worker_server import WorkerServer
from robinhood._stores.shm.store import SharedStore

# A new controller leaves its predecessor's limits in force until the workers have had this many chances to report.
_SETTLING_REPORTS = 3


class Term:
    def __init__(self, config: Config, store: SharedStore, uplink: Uplink | None, log: FilteringBoundLogger) -> None:
        """Takes the seat."""
        self._config, self._store = config, store
        self._seat, self._memory = Seat(layout.controller_socket(config)), PoolMemory(config, store, log)
        self.controller = Controller(config, self._memory, uplink, log)
        draft = self._seat.draft_path()
        self._server = WorkerServer(draft, self.controller, log, self._memory.add_backends)
        self.controller.on_advice = self.wake = self._server.wake
        self._is_over = False
        try:
            self._seat.take(draft)
        except OSError:
            self._server.close()
            raise

    def serve(self, goes_on: Callable[[], bool], on_check: Callable[[], None]) -> None:
        """Returns when `goes_on` is false, or another process has taken the seat. Calls `on_check` regularly."""
        interval_s, period_s = self._config.interval_s, report_period_s(self._config)
        check_due_s = now_s = time.monotonic()
        round_due_s = now_s + interval_s
        settled_s = now_s + _SETTLING_REPORTS * period_s * self._store.has_limits()
        while goes_on():
            if (now_s := time.monotonic()) >= check_due_s:
                if not self._seat.keep():
                    return
                check_due_s = now_s + period_s
                on_check()
                self._store.maintain()
                self._memory.fit_pool(lambda: goes_on() and not self._is_over)
                self._memory.measure()
                if now_s >= settled_s:
                    self._memory.publish()
            if now_s >= round_due_s:
                self.controller.run_round()
                # Rounds that were missed are not made up.
                round_due_s = max(round_due_s + interval_s, time.monotonic() + interval_s / 2)
            wait_s = min(self.controller.forward(), min(check_due_s, round_due_s) - time.monotonic())
            self._server.poll(max(wait_s, 0.0))

    def close(self) -> None:
        self._is_over = True
        self._seat.leave()
        # The last reports of this process's own link may have just arrived.
        with contextlib.suppress(OSError):
            self._server.poll(0.0)
        self.controller.forward(flush=True)
        self._server.close()
        self._memory.wait_for_resize(CLOSE_TIMEOUT_S)

    def abandon(self) -> None:
        self._is_over = True
        self._server.abandon()
