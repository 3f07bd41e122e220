"""The budget of a pool. Limits are advice to whichever worker needs a segment next, so nothing has to be resized."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace
from structlog.typing import FilteringBoundLogger

from robinhood._config import Config, layout
from robinhood._config.names import MAX_BACKENDS
from robinhood._control import saved_sizes
from robinhood._control.controller import Allotment
from robinhood._control.embedded.memory import EmbeddedMemory
from robinhood._control.saved_sizes import SavedSizes
from robinhood._daemon import try_daemon
from robinhood._errors import ServiceError
from robinhood._stores.shm.store import SharedStore

# A backend that no process names any more keeps its share for so long: briefly if it holds next to nothing, as a
# script's does, and otherwise for long enough to be used again after a deploy.
_SMALL_SHARE, _SMALL_KEPT_S, _KEPT_S = 0.02, 5.0, 600.0


class _Limits:
    """What `EmbeddedMemory` resizes."""

    def __init__(self) -> None:
        self.limits_bytes: dict[str, int] = {}
        self.used_bytes: Mapping[str, int] = {}

    def sizes(self) -> dict[str, tuple[int, int]]:
        return {name: (limit, self.used_bytes.get(name, 0)) for name, limit in self.limits_bytes.items()}

    def resize(self, partition: str, limit_bytes: int) -> None:
        self.limits_bytes[partition] = limit_bytes


class PoolMemory:
    def __init__(self, config: Config, store: SharedStore, log: FilteringBoundLogger) -> None:
        self._store, self._log, self._limits = store, log, _Limits()
        self._configured = {n: p.start_bytes for n, p in layout.partitions(config).items() if p.start_bytes is not None}
        saved = saved_sizes.load(store.folder, log)
        remembered = {n: size for n, size in saved.limits.items() if saved.configured.get(n) == self._configured.get(n)}
        self._shares = EmbeddedMemory(config, self._limits, remembered)
        self._config, self._lasting = config, {layout.SHARED_PARTITION, *layout.partitions(config)}
        # When a worker last named each backend that is not in the configuration.
        self._named_s: dict[str, float] = {}
        self._resizing: threading.Thread | None = None
        self._problem = ""
        # This process may be a script, which knows nothing of the service's backends.
        self.add_backends([name for name, used in store.used_bytes(remembered.keys() - self._lasting).items() if used])

    def add_backends(self, names: Sequence[str]) -> None:
        now_s, configured = time.monotonic(), self._config.backends
        for name in names:
            if name in self._named_s:
                self._named_s[name] = now_s
            elif name not in configured and len(configured) + len(self._named_s) < MAX_BACKENDS:
                self._named_s[name] = now_s
                self._shares.add_backend(name)

    def allotments(self) -> Mapping[str, Allotment]:
        allotments = self._shares.allotments()
        if not self._problem:
            return allotments
        return {name: replace(a, status=replace(a.status, problem=self._problem)) for name, a in allotments.items()}

    def set_targets(self, shares: Mapping[str, float]) -> None:
        self._shares.set_targets(shares)
        self.publish()
        limits = {name: round(share) for name, share in shares.items()}
        saved_sizes.save(self._store.folder, SavedSizes(limits=limits, configured=self._configured), self._log)

    def measure(self) -> None:
        self._limits.used_bytes = self._store.used_bytes(list(self._limits.limits_bytes))
        for name, named_s in list(self._named_s.items()):
            is_small = self._limits.used_bytes.get(name, 0) <= _SMALL_SHARE * self._config.budget_bytes
            is_forgotten = time.monotonic() - named_s > (_SMALL_KEPT_S if is_small else _KEPT_S)
            if is_forgotten and name in self._limits.limits_bytes and name not in self._lasting:
                del self._named_s[name], self._limits.limits_bytes[name]
                self._shares.remove_partition(name)
        self._shares.review_loans()

    def publish(self) -> None:
        lends = self._shares.lends
        self._store.set_limits(
            {
                name: (a.status.limit_bytes, a.bounds[1] if lends else a.status.limit_bytes)
                for name, a in self._shares.allotments().items()
            }
        )

    def fit_pool(self, goes_on: Callable[[], bool]) -> None:
        """Start to move the entries to a pool of the configured size, if this one has another."""
        if self._resizing and (self._resizing.is_alive() or self._problem or self._store.is_settled()):
            return
        self._resizing = try_daemon("robinhood-resize", lambda: self._resize(goes_on))

    def wait_for_resize(self, timeout_s: float) -> None:
        if self._resizing is not None:
            self._resizing.join(timeout_s)

    def _resize(self, goes_on: Callable[[], bool]) -> None:
        try:
            self._store.resize(goes_on)
        except (OSError, ServiceError) as error:
            self._problem = f"the pool could not be resized: {error}"
            self._log.warning("pool_not_resized", error=str(error))
