"""One way to drive both clients, so that every test of `Cache` is a test of `AsyncCache` too."""

import asyncio
import functools
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support.waiting import eventually


class LoopThread:
    def __init__(self):
        self.loop = asyncio.new_event_loop()
        self.loop.set_default_executor(ThreadPoolExecutor(200))
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def stop(self):
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()


def _awaitable(function):
    """A test's loader blocks, so it runs in a thread while the client awaits it."""

    @functools.wraps(function)
    async def run(*args, **kwargs):
        return await asyncio.to_thread(function, *args, **kwargs)

    return run


class Blocking:
    """An `AsyncCache` or `AsyncBackend` whose coroutines run on a loop in another thread, in the caller's context."""

    def __init__(self, target, loop_thread):
        self._target, self._loop_thread = target, loop_thread

    def __getattr__(self, name):
        attribute = getattr(self._target, name)
        if not callable(attribute):
            return attribute

        def call(*args, **kwargs):
            if name in ("get", "get_many", "query") and len(args) > 1 and callable(args[1]):
                args = (args[0], _awaitable(args[1]), *args[2:])
            result = attribute(*args, **kwargs)
            return self._loop_thread.run(result) if inspect.iscoroutine(result) else result

        return call

    def backend(self, name):
        return Blocking(self._target.backend(name), self._loop_thread)

    def cached(self, *args, **kwargs):
        def decorate(function):
            inner = self._target.cached(*args, **kwargs)(_awaitable(function))

            def call(*args, **kwargs):
                return self._loop_thread.run(inner(*args, **kwargs))

            call.invalidate = lambda *args, **kwargs: self._loop_thread.run(inner.invalidate(*args, **kwargs))
            return call

        return decorate


class Loader:
    """Answers with `value`, or raises it. A `gated` one waits inside each call until `open()`."""

    def __init__(self, value=lambda key: f"loaded {key}", gated=False):
        self.value, self.calls, self._gate = value, [], threading.Event()
        if not gated:
            self.open()

    def __call__(self, key):
        self.calls.append(key)
        assert self._gate.wait(60)
        if isinstance(self.value, BaseException):
            raise self.value
        return self.value(key) if callable(self.value) else self.value

    def open(self):
        self._gate.set()

    def wait_until_called(self, times=1):
        eventually(lambda: len(self.calls) >= times)


def doubles(keys):
    return {key: key * 2 for key in keys}


def never(key):
    raise AssertionError(f"{key!r} should have been a hit")


def waiters():
    """How many callers in this process are waiting for another's load."""
    from robinhood._client.backend.flights import _flights

    return sum(len(flight.waiters) for reference in list(_flights.values()) if (flight := reference()))
