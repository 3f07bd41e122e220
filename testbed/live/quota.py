"""A backend's limited capacity. A load holds one of its workers for the load's work divided by the quota."""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import numpy as np

from loadgen.queueing import is_shed, serve, work_s
from loadgen.scenario import Backend


class Quota:
    """Keeps the queue by the clock, so that any number of slow workers fit on a small machine."""

    def __init__(self, backend: Backend, seed: object) -> None:
        # The share of its capacity that the backend has left.
        self.share = 1.0
        # Added to every load, without holding a worker.
        self.delay_s = 0.0
        self._backend = backend
        self._random = random.Random(str(seed))
        self._free_at_s = [0.0] * backend.workers

    @asynccontextmanager
    async def turn(self, keys: int) -> AsyncIterator[bool]:
        """Gives False if the load is shed. The real work goes in the body, and counts toward the load's time."""
        service_s, now_s, max_wait_s = self._service_s(keys), time.monotonic(), self._backend.max_wait_s
        is_served = not is_shed(self._free_at_s, now_s, max_wait_s)
        end_s = serve(self._free_at_s, now_s, service_s, max_wait_s)
        yield is_served
        await asyncio.sleep(max(end_s - time.monotonic(), 0) + self.delay_s)

    def _service_s(self, keys: int) -> float:
        backend, draw = self._backend, self._random.expovariate(1)
        return work_s(backend.load_time_s, backend.key_time_s, keys, backend.variation, draw) / self.share


class BurningQuota(Quota):
    """Spends the work as CPU time, a thread to a worker, so that a container's CPU limit cuts its capacity too."""

    def __init__(self, backend: Backend, seed: object) -> None:
        super().__init__(backend, seed)
        self._workers = asyncio.Semaphore(backend.workers)
        self._threads = ThreadPoolExecutor(backend.workers)

    @asynccontextmanager
    async def turn(self, keys: int) -> AsyncIterator[bool]:
        try:
            async with asyncio.timeout(self._backend.max_wait_s):
                await self._workers.acquire()
        except TimeoutError:
            yield False
        else:
            try:
                await asyncio.get_running_loop().run_in_executor(self._threads, _burn, self._service_s(keys))
            finally:
                self._workers.release()
            yield True
        await asyncio.sleep(self.delay_s)


def _burn(cpu_s: float) -> None:
    # NumPy lets go of the interpreter lock while it multiplies, so the workers really run side by side.
    matrix = np.ones((128, 128))
    end_s = time.thread_time() + cpu_s
    while time.thread_time() < end_s:
        np.matmul(matrix, matrix)
