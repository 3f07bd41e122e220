"""The central cache for callers on an event loop. Its operations run in threads.

When slow servers keep all threads busy, a lookup or a delete that has queued for `client.timeout` fails. Other writes
follow a lookup, so the queue stays short.
"""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import TypeVar

from robinhood._client.central.partition import CentralPartition
from robinhood._client.reporting.recorder import Recorder
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import Found
from robinhood._stores.central.base import Servers

T = TypeVar("T")

MAX_THREADS = 32


class LoopCentralPartition(CentralPartition):
    def __init__(self, servers: Servers, recorder: Recorder, timeout_s: float) -> None:
        super().__init__(servers, recorder)
        self._timeout_s = timeout_s
        self.after_fork()

    def after_fork(self) -> None:
        # Not the loop's own, which the application's blocking loaders may have filled.
        self._threads = ThreadPoolExecutor(MAX_THREADS, "robinhood-central")

    def close(self) -> None:
        threads = self._threads
        self.after_fork()
        threads.shutdown(wait=False)

    async def answer_async(self, ticket: Sequence[bytes]) -> Found | None:
        start_s = perf_counter()
        found = await self._start(lambda: None if self._is_late(start_s) else self._servers.read(ticket))
        self._note(start_s, found is None)
        return found

    def _delete(self, keys: Sequence[bytes], asked_s: float) -> bool:
        if not self._is_late(asked_s):
            return super()._delete(keys, asked_s)
        self.discard(keys)
        return False

    def _is_late(self, asked_s: float) -> bool:
        return perf_counter() - asked_s > self._timeout_s

    async def _finish(self, job: Callable[[], T]) -> T:
        """A write is waited for even by a caller that is cancelled, or it could land after that caller's next one."""
        future = self._start(job)
        try:
            return await asyncio.shield(future)
        except asyncio.CancelledError:
            while not future.done():
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.wait([future])
            raise

    def _start(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        loop = asyncio.get_running_loop()
        try:
            return loop.run_in_executor(self._threads, job)
        except RuntimeError as error:
            raise_if_interruption(error)
        # The interpreter is shutting down.
        (future := loop.create_future()).set_result(job())
        return future
