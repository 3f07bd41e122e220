"""One application's route plan. Planning can take a good part of a second, so it runs beside the event loop."""

import asyncio
from collections.abc import AsyncGenerator, Iterable

from robinhood.routing._planning.coordinator import Coordinator, Split

_MAX_WAITING_BYTES = 16 * 2**20
# What a waiting payload costs besides its own bytes.
_OVERHEAD_BYTES = 128


class Routes:
    def __init__(self) -> None:
        self.plan = b""
        self.splits: list[Split] = []
        self.watchers = 0
        # Measurements that were malformed, or that came faster than they could be read.
        self.discarded = 0
        self._coordinator = Coordinator()
        self._waiting: list[tuple[bytes, float]] = []
        self._waiting_bytes = 0
        self._changed = asyncio.Event()

    def add(self, payloads: Iterable[bytes], now_s: float) -> None:
        for payload in payloads:
            if self._waiting_bytes > _MAX_WAITING_BYTES:
                self.discarded += 1
            else:
                self._waiting.append((payload, now_s))
                self._waiting_bytes += len(payload) + _OVERHEAD_BYTES

    async def replan(self, now_s: float) -> None:
        """One call at a time, since the coordinator is not thread-safe."""
        if not self._waiting and not self.plan:
            return
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        plan, self.splits, malformed = await asyncio.to_thread(self._plan, waiting, now_s)
        self.discarded += malformed
        if plan != self.plan:
            self.plan = plan
            self._changed.set()
            self._changed = asyncio.Event()

    async def watch(self) -> AsyncGenerator[bytes, None]:
        """The current plan and each later one. A slow reader skips to the newest."""
        self.watchers += 1
        try:
            while True:
                changed = self._changed
                if self.plan:
                    yield self.plan
                await changed.wait()
        finally:
            self.watchers -= 1

    def _plan(self, waiting: list[tuple[bytes, float]], now_s: float) -> tuple[bytes, list[Split], int]:
        malformed = 0
        for payload, arrived_s in waiting:
            try:
                self._coordinator.observe(payload, arrived_s)
            except ValueError:
                malformed += 1
        plan = self._coordinator.plan(now_s)
        return plan, self.splits if plan == self.plan else self._coordinator.splits(), malformed
