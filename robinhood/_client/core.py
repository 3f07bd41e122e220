"""What one cache holds, and its life in each process.

Threads and connections start on first use. Every operation compares the process id, rather than rely on fork handlers,
which servers that fork from C do not run.
"""

import _thread
import atexit
import logging
import threading
from importlib import import_module
from typing import TYPE_CHECKING

from robinhood._client.backend.context import Context
from robinhood._client.backend.partitions import Partitions
from robinhood._client.backend.state import BackendState
from robinhood._client.reporting.counters import Stats
from robinhood._client.runtime import hosting
from robinhood._config import Config
from robinhood._config.names import CENTRAL, MAX_BACKENDS, parse_name
from robinhood._control.connect import open_link
from robinhood._control.link import Link
from robinhood._discovery import hooks, observers
from robinhood._errors import ConfigError, nearest
from robinhood._interruptions import raise_if_interruption
from robinhood._native import getpid

if TYPE_CHECKING:
    from robinhood._client.write.fleet import Fleet

_log = logging.getLogger("robinhood.client")


class Core:
    def __init__(self, config: Config, on_loop: bool) -> None:
        if not config.budget_bytes:
            raise ConfigError('memory: a cache needs a budget, such as memory = "512MB"')
        self.config, self._on_loop = config, on_loop
        self.context = Context(config, self.start)
        self.partitions = Partitions(self.context)
        if self.partitions.store is not None:
            # The controller takes a while to import, which the first request should not have to wait for.
            import_module(f"robinhood._control.{'elected' if config.store == 'shm' else 'embedded'}.link")
        if config.store == "shm" and config.controller.listen is not None:
            # A fork while the controller's thread imports it would leave the child with the import locks taken.
            import_module("robinhood._control.metrics")
        self.backends: dict[str, BackendState] = {}
        # For callers of the other kind: on an event loop if those of `backends` are not, and the other way round.
        self._twins: dict[str, BackendState] = {}
        self.link: Link | None = None
        self.fleet = self.context.fleet = self._open_fleet() if config.notices_url else None
        # The process that the state belongs to.
        self._owner_pid = getpid()
        self._locks: dict[int, threading.Lock] = {}
        for name in config.backends:
            self._add_backend(name)
        if config.discovers:
            observers.add(self.context.recorder)
            hooks.install()

    def backend(self, name: str, on_loop: bool) -> BackendState:
        backend = self._backend(name)
        if on_loop == self._on_loop:
            return backend
        return self._twins.get(name) or self._twins.setdefault(name, backend.twin(self.partitions, on_loop))

    def _backend(self, name: str) -> BackendState:
        if isinstance(name, str) and name in self.backends:
            return self.backends[name]
        try:
            parse_name(name)
        except ValueError as error:
            raise ConfigError(f"backend: {error}") from None
        if name == CENTRAL and self.partitions.central is not None:
            raise ConfigError(f"backend: {name!r} is the central cache's name; choose another")
        if self.partitions.store is None:
            raise ConfigError(f"no backend named {name!r} is configured; {nearest(name, self.backends)}")
        with self._lock():
            return self.backends.get(name) or self._add_backend(name)

    def stats(self) -> dict[str, Stats]:
        if self._owner_pid != getpid():
            self.start()
        return {name: counters.stats() for name, counters in self.context.recorder.counters.copy().items()}

    def start(self) -> None:
        with self._lock():
            if self.context.running_pid == getpid():
                return
            parent_uses_it = bool(self.context.running_pid)
            self._take_over()
            hosting.check_threads()
            if self.config.store == "memory" and self.fleet is None:
                hosting.check_alone(parent_uses_it)
            for start in (self.partitions.start, self._open_link, *([self.fleet.start] if self.fleet else [])):
                try:
                    start()
                except Exception as error:
                    raise_if_interruption(error)
                    _log.exception("a background thread of the cache did not start")
            atexit.register(self.close)
            self.context.running_pid = getpid()

    def close(self) -> None:
        with self._lock():
            self._take_over()
            atexit.unregister(self.close)
            link, self.link, self.context.running_pid = self.link, None, 0
            # First, since what it still owes the central cache leads to notices.
            if self.partitions.central is not None:
                self.partitions.central.close()
            if self.fleet is not None:
                self.fleet.stop()
            if link is not None:
                link.close()
            self.partitions.close()
            for backend in (*self.backends.values(), *self._twins.values()):
                backend.runtime.close()

    def close_soon(self) -> None:
        """For the garbage collector, which may have stopped any thread while it holds any lock."""
        if self.context.running_pid == getpid():
            _thread.start_new_thread(self.close, ())

    def _open_link(self) -> None:
        self.link = self.link or open_link(
            self.config, self.context.recorder.collect, self.context.recorder.advise, self.partitions.store
        )
        for name in filter(self.config.is_local, self.backends):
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
        self.context.recorder.reset()
        for backend in (*self.backends.values(), *self._twins.values()):
            backend.after_fork()

    def _add_backend(self, name: str) -> BackendState:
        if len(self.backends) >= MAX_BACKENDS:
            raise ConfigError(f"backend {name!r} would be one over the limit of {MAX_BACKENDS:,} backends")
        backend = BackendState(self.context, name, self.partitions, self._on_loop)
        if self.link is not None and self.context.running_pid == getpid() and not backend.is_central:
            self.link.add_backend(name)
        # A new table, so that other threads can go through the old one without a lock.
        self.backends = self.backends | {name: backend}
        return backend

    def _open_fleet(self) -> "Fleet":
        try:
            from robinhood._client.write.fleet import Fleet
        except ModuleNotFoundError as error:
            if error.name != "redis":
                raise
            raise ConfigError(
                "invalidation.redis needs the redis package: pip install 'robinhood-cache[redis]'"
            ) from None
        return Fleet(self.context, self.partitions, lambda: self.backends.values())
