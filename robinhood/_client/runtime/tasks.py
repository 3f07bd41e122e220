"""The asyncio client's runtime."""

import asyncio
import contextlib
from collections.abc import Callable
from inspect import isawaitable
from typing import Any

from robinhood._client.runtime.base import Signal, Steps
from robinhood._errors import RobinHoodError
from robinhood._interruptions import raise_if_interruption


def require_asyncio() -> None:
    if asyncio._get_running_loop() is None:
        raise RobinHoodError("AsyncCache runs only on asyncio. Under trio, use a Cache through trio.to_thread.run_sync")


class TaskRuntime:
    def __init__(self) -> None:
        self.after_fork()

    def after_fork(self) -> None:
        # A loop holds its tasks only weakly.
        self._tasks: set[asyncio.Task[None]] = set()

    def loop(self) -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    async def call(self, load: Callable[[Any], Any], argument: object) -> tuple[Any, Exception | None]:
        try:
            value = load(argument)
            return await value if isawaitable(value) else value, None
        except Exception as error:
            raise_if_interruption(error)
            return None, error

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def wait(self, signal: Signal, timeout_s: float) -> None:
        loop, event = self.loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # The waiter has gone, and its loop with it.
                loop.call_soon_threadsafe(event.set)

        signal.on_set(wake)
        timer = loop.call_later(timeout_s, event.set)
        try:
            await event.wait()
        finally:
            timer.cancel()

    async def protect(self, steps: Steps, others_need_it: Callable[[], bool]) -> None:
        task = self._start(steps)
        try:
            await asyncio.shield(task)
        except asyncio.CancelledError:
            if not task.done() and not others_need_it():
                task.cancel()
                await asyncio.wait([task])
            raise

    def spawn(self, steps: Steps) -> bool:
        self._start(steps)
        return True

    def close(self) -> None:
        """Loads that are under way belong to their loop, which cancels them when it ends."""

    def _start(self, steps: Steps) -> asyncio.Task[None]:
        task = asyncio.create_task(steps)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
