"""What one cache holds, and its life in each process.

Threads and connections start on first use. Every operation compares the process id, rather than rely on fork handlers,
which servers that fork from C do not run.
"""

import _thread
import atexit
import logging
import threading
from collections.abc import Callable
from importlib import import_module
from os import getpid
from typing import TYPE_CHECKING

from robinhood._client.budget import Budget
from robinhood._client.counters import Stats
from robinhood._client.entries import Codec
from robinhood._client.partitions import Partitions
from robinhood._client.recorder import Recorder
from robinhood._client.runtime import Runtime
from robinhood._client.state import BackendState
from robinhood._config import Config, layout
from robinhood._config.names import MAX_BACKENDS, parse_name
from robinhood._errors import ConfigError, nearest
from robinhood.control.budget import check_budget
from robinhood.control.link import Link, open_link

if TYPE_CHECKING:
    from robinhood._client.fleet import Fleet

_REFRESH_BURST_S = 2.0

_log = logging.getLogger("robinhood.client")


class Core:
    def __init__(self, config: Config, new_runtime: Callable[[], Runtime], on_loop: bool) -> None:
        if not config.budget_bytes:
            raise ConfigError('memory: a cache needs a budget, such as memory = "512MB"')
        self.config, self._new_runtime = config, new_runtime
        self.lease_s, self.runtime = config.client.lease_s, new_runtime()
        self.codec, self.recorder = Codec(config.client), Recorder(config)
        self.refresh_budget = Budget(config.client.refreshes_per_s, _REFRESH_BURST_S)
        self.partitions = Partitions(config, on_loop)
        if self.partitions.store is not None:
            check_budget(config, layout.partitions(config))
            # The embedded controller takes a while to import, which the first request should not have to wait for.
            import_module("robinhood.control.embedded")
        self.backends: dict[str, BackendState] = {}
        self.link: Link | None = None
        self.fleet = _open_fleet(self) if config.invalidation.redis else None
        # The process that the state belongs to, and the one that the threads are running in (zero if none).
        self._owner_pid, self.running_pid = getpid(), 0
        self._locks: dict[int, threading.Lock] = {}
        for name in config.backends:
            self._add_backend(name)

    def backend(self, name: str) -> BackendState:
        if isinstance(name, str) and name in self.backends:
            return self.backends[name]
        try:
            parse_name(name)
        except ValueError as error:
            raise ConfigError(f"backend: {error}") from None
        if self.partitions.store is None:
            raise ConfigError(f"no backend named {name!r} is configured; {nearest(name, self.backends)}")
        with self._lock():
            return self.backends.get(name) or self._add_backend(name)

    def running(self) -> Recorder:
        if self.running_pid != getpid():
            self.start()
        return self.recorder

    def stats(self) -> dict[str, Stats]:
        if self._owner_pid != getpid():
            self.start()
        return {name: backend.counters.stats() for name, backend in self.backends.items()}

    def start(self) -> None:
        with self._lock():
            if self.running_pid == getpid():
                return
            self._take_over()
            for start in (self._open_link, *([self.fleet.start] if self.fleet else [])):
                try:
                    start()
                except Exception:
                    _log.exception("a background thread of the cache did not start")
            atexit.register(self.close)
            self.running_pid = getpid()

    def close(self) -> None:
        with self._lock():
            self._take_over()
            atexit.unregister(self.close)
            link, self.link, self.running_pid = self.link, None, 0
            if self.fleet is not None:
                self.fleet.stop()
            if link is not None:
                link.close()
            self.partitions.close()
            for backend in self.backends.values():
                backend.runtime.close()

    def close_soon(self) -> None:
        """For the garbage collector, which may have stopped any thread while it holds any lock."""
        if self.running_pid == getpid():
            _thread.start_new_thread(self.close, ())

    def _open_link(self) -> None:
        self.link = open_link(self.config, self.recorder.collect, self.recorder.advise, self.partitions.store)
        for name in self.backends:
            self.link.add_backend(name)

    def _lock(self) -> threading.Lock:
        """A lock for each process, since a fork may copy one while another thread holds it."""
        return self._locks.setdefault(getpid(), threading.Lock())

    def _take_over(self) -> None:
        """In a forked child, let go of everything that is the parent's."""
        if self._owner_pid == getpid():
            return
        self._owner_pid = getpid()
        if self.link is not None:
            self.link.abandon()
            self.link = None
        if self.fleet is not None:
            self.fleet.after_fork()
        self.partitions.after_fork()
        self.recorder.reset()
        for backend in self.backends.values():
            backend.after_fork()

    def _add_backend(self, name: str) -> BackendState:
        if len(self.backends) >= MAX_BACKENDS:
            raise ConfigError(f"backend {name!r} would be one over the limit of {MAX_BACKENDS:,} backends")
        partition_name = layout.partition_name(self.config, name)
        backend = BackendState(self, name, partition_name, self.partitions.open(partition_name), self._new_runtime())
        if self.link is not None and self.running_pid == getpid():
            self.link.add_backend(name)
        # A new table, so that other threads can go through the old one without a lock.
        self.backends = self.backends | {name: backend}
        return backend


def _open_fleet(core: Core) -> "Fleet":
    try:
        from robinhood._client.fleet import Fleet
    except ModuleNotFoundError as error:
        if error.name != "redis":
            raise
        raise ConfigError("invalidation.redis needs the redis package: pip install 'robinhood-cache[redis]'") from None
    return Fleet(core)
