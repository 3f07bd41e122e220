"""The budget of an embedded store, whose partitions come into being when their backends are first used."""

import math
import threading
from collections.abc import Mapping

from msgspec.structs import replace

from robinhood._config import BackendConfig, Config, layout
from robinhood._config.layout import PartitionLayout
from robinhood._control import budget
from robinhood._control.controller import Allotment
from robinhood._control.link import ResizableStore
from robinhood._units import MB
from robinhood._wire.status import PartitionStatus


class EmbeddedMemory:
    def __init__(self, config: Config, store: ResizableStore, remembered: Mapping[str, int] | None = None) -> None:
        """`remembered` has an earlier controller's shares, which those partitions get if they appear before a round."""
        self._config, self._store = config, store
        self._lock = threading.Lock()
        self._layouts = layout.partitions(config)
        budget.check_budget(config, self._layouts)
        self._is_static = config.policy == "static"
        self.lends = not self._is_static and config.mode == "control"
        self._remembered = dict(remembered or {}) if self.lends else {}
        # After a fork the store has its partitions already.
        self._shares: dict[str, float] = {name: limit for name, (limit, _) in store.sizes().items()}
        for name in self._shares:
            self._layouts.setdefault(name, self._unconfigured(name, () if name == layout.SHARED_PARTITION else (name,)))
        self._bounds: dict[str, budget.Bounds] = {}
        self._divide()

    def add_backend(self, backend: str) -> None:
        name = layout.partition_name(self._config, backend)
        with self._lock:
            home = self._layouts.get(name)
            if home is None:
                self._layouts[name] = self._unconfigured(name, (backend,))
                self._divide()
            elif backend not in home.backends:
                self._layouts[name] = replace(home, backends=(*home.backends, backend))

    def remove_partition(self, name: str) -> None:
        """The others get its share."""
        with self._lock:
            del self._layouts[name], self._shares[name]
            self._divide()

    def allotments(self) -> dict[str, Allotment]:
        with self._lock:
            sizes = self._store.sizes()
            return {
                name: Allotment(
                    self._layouts[name].backends, share, self._bounds[name], PartitionStatus(*sizes[name], round(share))
                )
                for name, share in self._shares.items()
            }

    def set_targets(self, shares: Mapping[str, float]) -> None:
        with self._lock:
            # Otherwise a backend appeared while the policy was thinking, and its answer is out of date.
            if shares.keys() == self._shares.keys():
                self._shares, self._remembered = dict(shares), {}
                self._resize()

    def review_loans(self) -> None:
        with self._lock:
            self._resize()

    def _divide(self) -> None:
        if not self._layouts:
            return
        budget_bytes = self._config.budget_bytes
        # A partition that was taxed until no entry fits would never fill, and so never be given anything again.
        unpromised = budget_bytes - sum(p.min_bytes for p in self._layouts.values())
        least = min(MB, unpromised / len(self._layouts) / 4)
        self._bounds = {
            name: (min(max(p.min_bytes, least), p.max_bytes), p.max_bytes) for name, p in self._layouts.items()
        }
        current = self._remembered or self._shares
        pinned = {
            name: p.start_bytes
            for name, p in self._layouts.items()
            if p.start_bytes is not None and (self._is_static or name not in current)
        }
        self._shares = budget.starting_limits(budget_bytes, self._bounds, pinned, current, not self._is_static)
        self._resize()

    def _resize(self) -> None:
        sizes = self._store.sizes()
        before = {name: sizes.get(name, (-1, 0)) for name in self._shares}
        limits = self._shares
        if self.lends:
            limits = budget.lend_idle(limits, {name: used for name, (_, used) in before.items()}, self._bounds)
        # Donors go first, so that the sum is within the budget at every moment.
        for name in sorted(limits, key=lambda name: limits[name] - before[name][0]):
            if (limit := math.floor(round(limits[name], 4))) != before[name][0]:
                self._store.resize(name, limit)

    def _unconfigured(self, name: str, backends: tuple[str, ...]) -> PartitionLayout:
        """It has the sizes of `[defaults]`, for as long as those of all partitions fit into the budget."""
        sizes = self._config.defaults if name != layout.SHARED_PARTITION else BackendConfig()
        promised_bytes = sum(max(p.min_bytes, p.start_bytes or 0) for p in self._layouts.values())
        fits = promised_bytes + max(sizes.min_bytes, sizes.memory_bytes or 0) <= self._config.budget_bytes
        start_bytes, min_bytes = (sizes.memory_bytes, sizes.min_bytes) if fits else (None, 0)
        max_bytes = math.inf if sizes.max_bytes is None else sizes.max_bytes
        return PartitionLayout(name, backends, "", True, start_bytes, min_bytes, max_bytes)
