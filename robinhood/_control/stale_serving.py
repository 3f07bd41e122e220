"""A controller's decisions on `stale_if_slow`, and what its workers then served."""

from collections import Counter
from collections.abc import Mapping

from msgspec.structs import replace

from robinhood._allocation.slow_backends import SlowBackend
from robinhood._config import Config, layout
from robinhood._config.names import CENTRAL, DEFAULT_BACKEND, MAX_BACKENDS
from robinhood._wire.reports import Counts, Traffic
from robinhood._wire.status import StaleServing


class StaleServings:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._backends: dict[str, SlowBackend] = {}
        self.current: dict[str, StaleServing] = {}

    def decide(self, counts: Counts, local: Mapping[str, Traffic]) -> None:
        """Once a round. `local` is this app server's traffic since the last one."""
        for name, traffic in local.items():
            is_new = name not in self._backends and len(self._backends) < MAX_BACKENDS
            if is_new and traffic.hit_ratio is not None and self._is_allowed(name):
                self._backends[name] = SlowBackend()
        current, counts = {}, self._as_counted(counts) if self._config.discovers else counts
        for name, backend in self._backends.items():
            served = local.get(name) or Traffic()
            if (share := backend.decide(name, counts, served)) is not None:
                past_ttl_s = served.stale_ms / 1000 / max(served.stale, 1)
                current[name] = StaleServing(share, served.stale / self._config.interval_s, past_ttl_s)
        self.current = current

    def _is_allowed(self, name: str) -> bool:
        config = self._config
        is_central = name == CENTRAL and config.central.is_on
        return config.mode == "control" and not is_central and config.backend(name).stale_if_slow_s > 0

    def _as_counted(self, counts: Counts) -> Counts:
        """A discovered backend is blamed by its name, but its loads count for its partition, or else for `default`."""
        blocking: Counter[str] = Counter()
        for name, count in counts.blocking.items():
            names = name, layout.partition_name(self._config, name)
            blocking[next(filter(counts.traffic.__contains__, names), DEFAULT_BACKEND)] += count
        return replace(counts, blocking=blocking)
