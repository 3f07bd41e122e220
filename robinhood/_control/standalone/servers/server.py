"""One partition's server, kept running and steered to a size. No method waits for longer than a timeout."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import replace
from structlog.typing import FilteringBoundLogger

from robinhood._config.layout import PartitionLayout
from robinhood._control.standalone.servers.base import CacheServer, CannotResizeError, Reading, UnreachableError
from robinhood._control.standalone.servers.process import ServerProcess
from robinhood._errors import ServiceError

# A server of ours that has not answered for this long, and this many times, is killed and started again. The count
# spares one that was only frozen together with the controller.
FROZEN_S, _FROZEN_PROBES = 15.0, 3

_RESTART_PAUSE_S = 1.0
_START_TIMEOUT_S = 10.0


class ServedPartition:
    def __init__(self, layout: PartitionLayout, server: CacheServer, resizes: bool, log: FilteringBoundLogger) -> None:
        self.layout, self.server, self.resizes = layout, server, resizes
        self.process = ServerProcess(layout.address, server.program) if layout.managed else None
        self._log = log.bind(partition=layout.name)
        # The last one that is known. A server that does not answer may well still hold its memory.
        self.reading: Reading | None = None
        self.error: ServiceError | None = None
        self.restarts = 0
        self.is_starting = False
        self._running = self.process is None or self.process.is_running()
        self.was_adopted = self._running
        self._attached = layout.managed or not resizes
        self._started_s: float | None = None
        self._failures, self._failing_since_s = 0, 0.0

    @property
    def is_up(self) -> bool:
        return self._running and self.error is None and not self.is_starting

    @property
    def is_adjustable(self) -> bool:
        return self.is_up and self.resizes

    @property
    def is_stopped(self) -> bool:
        return not self._running

    @property
    def may_start(self) -> bool:
        return self.is_stopped and (self._started_s is None or time.monotonic() > self._started_s + _RESTART_PAUSE_S)

    def watch(self) -> None:
        """Notice a process that has died. This is cheap, and talks to nobody."""
        if self.process is not None and self._running and not self.process.is_running():
            self._lose(ServiceError(self.process.last_words()))

    def start(self, limit_bytes: int, floor_bytes: float) -> None:
        assert self.process is not None
        self._started_s = time.monotonic()
        try:
            self.process.start(self.server.arguments(limit_bytes, floor_bytes), self.server.environment)
        except ServiceError as error:
            self._fail(error)
            return
        self.restarts += self.error is not None
        self._running = self.is_starting = True
        self._failures = 0
        self.reading = Reading(limit_bytes, 0, limit_bytes, self.server.min_limit_bytes)
        self._log.info("server_started", pid=self.process.pid, limit_bytes=limit_bytes)

    def measure(self) -> None:
        if not self._running:
            return
        with self._talking():
            self.reading = self.server.read()
            if not self._attached:
                self.server.attach()
            if self.resizes:
                self.server.tend(len(self.layout.backends))
            if self.error is not None:
                self._log.info("server_up")
            self._attached, self.is_starting, self.error, self._failures = True, False, None, 0

    def set_limit(self, limit_bytes: int) -> None:
        assert self.reading is not None
        # If the answer is lost, a larger limit may have been set all the same.
        self.reading = replace(self.reading, held_bytes=max(self.reading.held_bytes, limit_bytes))
        with self._talking():
            self.server.set_limit(limit_bytes)
            self.reading = self.server.read()

    def release(self) -> None:
        with self._talking():
            if not self.server.release():
                self.reading = self.server.read()

    def close(self) -> None:
        """A server that somebody else started is left as it is."""
        self.server.close()
        if self.process is not None:
            self.process.stop()

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except CannotResizeError as error:
            self._fail(error)
        except UnreachableError as error:
            if not self.is_starting or time.monotonic() > (self._started_s or 0) + _START_TIMEOUT_S:
                self._fail(error)
                self._kill_if_frozen()

    def _fail(self, error: ServiceError) -> None:
        if type(error) is not type(self.error):
            self._log.warning("server_problem", problem=str(error))
        self.error, self.is_starting = error, False
        # What comes back at that address may be a new server, with new settings.
        self._attached = self.layout.managed or not self.resizes

    def _kill_if_frozen(self) -> None:
        if not self._failures:
            self._failing_since_s = time.monotonic()
        self._failures += 1
        silent_s = time.monotonic() - self._failing_since_s
        if self.process is None or self._failures < _FROZEN_PROBES or silent_s < FROZEN_S:
            return
        try:
            self.process.stop()
        except ServiceError as error:
            self._fail(error)
        else:
            self._lose(ServiceError(f"{self.server.program} was killed after {silent_s:.0f} s without an answer"))

    def _lose(self, error: ServiceError) -> None:
        self.server.close()
        self._running, self.reading = False, None
        self._fail(error)
