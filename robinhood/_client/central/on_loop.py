"""The central cache for callers on an event loop. Its operations run in threads."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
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
        found = await asyncio.wrap_future(self._start(lambda: self._servers.read(ticket)))
        self._note(start_s, found is None)
        return found

    async def read_if_prompt(self, keys: Sequence[bytes]) -> Found | None:
        start_s, answer = perf_counter(), asyncio.wrap_future(job := self._start(lambda: self._servers.read(keys)))
        # Only a job that has yet to start can be cancelled.
        timer = asyncio.get_running_loop().call_later(self._timeout_s, job.cancel)
        try:
            await asyncio.wait([answer])
        finally:
            timer.cancel()
            job.cancel()
        found = None if answer.cancelled() else answer.result()
        self._note(start_s, found is None)
        return found

    async def delete_after_all(self, keys: Sequence[bytes]) -> None:
        """Another cancellation cannot stop it."""
        await self.delete(keys)

    async def _finish(self, job: Callable[[], T]) -> T:
        """A write is waited for even by a caller that is cancelled, or it could land after that caller's next one."""
        future = asyncio.wrap_future(self._start(job))
        try:
            return await asyncio.shield(future)
        except asyncio.CancelledError:
            while not future.done():
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.wait([future])
            raise

    def _start(self, job: Callable[[], T]) -> Future[T]:
        future, turn = Future[T](), threading.Lock()

        def run_once() -> None:
            if turn.acquire(blocking=False) and future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)

        try:
            self._threads.submit(run_once)
        except RuntimeError as error:
            raise_if_interruption(error)
            # No thread can be started. The job may have been queued all the same, and must not run again later.
            if turn.acquire(blocking=False):
                future.set_result(job())
        return future
