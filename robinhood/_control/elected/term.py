"""One process's time as the controller of a pool."""

import contextlib
import time
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from structlog.typing import FilteringBoundLogger

from robinhood._config import Config, layout
from robinhood._control.controller import STUCK_S, Controller, Uplink
from robinhood._control.elected.memory import PoolMemory
from robinhood._control.elected.seat import Seat
from robinhood._control.link import CLOSE_TIMEOUT_S, report_period_s
from robinhood._control.worker_server import WorkerServer
from robinhood._errors import ServiceError
from robinhood._stores.shm import files
from robinhood._stores.shm.store import SharedStore

if TYPE_CHECKING:
    from robinhood._control.metrics import MetricsServer

# A new controller leaves its predecessor's limits in force until the workers have had this many chances to report.
_SETTLING_REPORTS = 3


class Term:
    def __init__(self, config: Config, store: SharedStore, uplink: Uplink | None, log: FilteringBoundLogger) -> None:
        """Takes the seat."""
        self._config, self._store = config, store
        self._seat, self._memory = Seat(layout.controller_socket(config)), PoolMemory(config, store, log)
        self.controller = Controller(config, self._memory, uplink, log)
        files.make_folder(layout.socket_dir(config))
        draft = self._seat.draft_path()
        self._server = WorkerServer(draft, self.controller, log, self._memory.add_backends)
        self.controller.on_advice = self.wake = self._server.wake
        self._is_over = False
        self._log, self._complaint, self._beat_s = log, "", time.monotonic()
        self._metrics: MetricsServer | None = None
        try:
            self._seat.take(draft)
        except OSError:
            self._server.close()
            raise
        store.note_settings(settings_digest(config))

    def serve(self, goes_on: Callable[[], bool]) -> None:
        """Returns when `goes_on` is false, or another process has taken the seat."""
        interval_s, period_s = self._config.interval_s, report_period_s(self._config)
        check_due_s = now_s = time.monotonic()
        round_due_s = now_s + interval_s
        settled_s = now_s + _SETTLING_REPORTS * period_s * self._store.has_limits()
        while goes_on():
            if (now_s := time.monotonic()) >= check_due_s:
                if not self._seat.keep():
                    return
                self._beat_s, check_due_s = now_s, now_s + period_s
                self._serve_metrics()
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
        if self._metrics is not None:
            self._metrics.close()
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
        if self._metrics is not None:
            self._metrics.abandon()

    def _is_alive(self) -> bool:
        return time.monotonic() - self._beat_s < STUCK_S

    def _serve_metrics(self) -> None:
        """The port may be the last controller's for a while yet."""
        if (listen := self._config.controller.listen) is None or self._metrics is not None:
            return
        from robinhood._control.metrics import MetricsServer, StatusMetrics

        has_rbc_server = bool(self._config.rbc_servers)
        try:
            self._metrics = MetricsServer(
                listen, lambda: StatusMetrics(self.controller.status(), has_rbc_server), self._is_alive
            )
            self._log.info("metrics_listening", port=self._metrics.server_address[1])
        except ServiceError as error:
            if self._complaint != (complaint := str(error)):
                self._complaint = complaint
                self._log.warning("metrics_unavailable", error=complaint)


def settings_digest(config: Config) -> int:
    """Of the settings that a controller acts on."""
    sizes = {name: (p.start_bytes, p.min_bytes, p.max_bytes) for name, p in layout.partitions(config).items()}
    own = config.budget_bytes, config.policy, config.mode, config.rbc_servers, config.controller.listen, sizes
    return zlib.crc32(repr(own).encode()) + 1
