"""The blocking client's runtime."""

import contextlib
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextvars import copy_context
from types import CoroutineType, coroutine
from typing import Any

from robinhood._client.runtime.base import Runtime, Signal, Steps
from robinhood._daemon import try_daemon
from robinhood._interruptions import raise_if_interruption

# Per backend, so that a slow one cannot take the threads that the others need.
MAX_THREADS = 256

_IDLE_S = 30.0


class _Thread:
    def __init__(self, job: Callable[[], None]) -> None:
        self.job: Callable[[], None] | None = job
        self.wake = threading.Lock()
        self.wake.acquire()


class ThreadRuntime:
    """One backend's threads. A job never queues: it gets an idle thread or a new one, or is left to its caller."""

    def __init__(self) -> None:
        self.after_fork()

    def after_fork(self) -> None:
        self._idle: list[_Thread] = []
        self._threads: set[_Thread] = set()

    def loop(self) -> None:
        return None

    async def call(self, load: Callable[[Any], Any], argument: object) -> tuple[Any, Exception | None]:
        value, error = await _hand_back(load, argument)
        if error is not None:
            raise_if_interruption(error)
            return None, error
        if isinstance(value, CoroutineType):
            return None, refuse_coroutine(value)
        return value, None

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def wait(self, signal: Signal, timeout_s: float) -> None:
        event = threading.Event()
        signal.on_set(event.set)
        event.wait(timeout_s)

    async def protect(self, steps: Steps, others_need_it: Callable[[], bool]) -> None:
        await steps

    def spawn(self, steps: Steps) -> bool:
        context = copy_context()
        return self._submit(lambda: context.run(run_loading, steps))

    def _submit(self, job: Callable[[], None]) -> bool:
        with contextlib.suppress(IndexError):
            thread = self._idle.pop()
            thread.job = job
            thread.wake.release()
            return True
        if len(self._threads) >= MAX_THREADS:
            return False
        thread = _Thread(job)
        self._threads.add(thread)
        if try_daemon("robinhood-load", lambda: self._serve(thread)) is None:
            self._threads.discard(thread)
            return False
        return True

    def close(self) -> None:
        """End the idle threads."""
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().wake.release()

    def _serve(self, thread: _Thread) -> None:
        idle, threads = self._idle, self._threads
        try:
            while thread.job is not None:
                thread.job()
                thread.job = None
                idle.append(thread)
                if not thread.wake.acquire(timeout=_IDLE_S):
                    try:
                        idle.remove(thread)
                    except ValueError:  # It was taken just now.
                        thread.wake.acquire()
        finally:
            threads.discard(thread)


def refuse_coroutine(value: "CoroutineType[Any, Any, Any]") -> TypeError:
    value.close()
    return TypeError("the loader is asynchronous, which Cache cannot await; use `cache.aio`, or an AsyncCache")


def run_loading(steps: Steps) -> None:
    """Run steps that suspend only to have a loader called.

    It is called from here, and not from deep inside the steps, so that a recursive function spends few frames on us.
    """
    outcome: tuple[Any, BaseException | None] | None = None
    try:
        while True:
            load, argument = steps.send(outcome)
            try:
                outcome = load(argument), None
            except BaseException as error:
                outcome = None, error
    except StopIteration:
        pass
    finally:
        outcome = None
        steps.close()


@coroutine
def _hand_back(load: Callable[[Any], Any], argument: object) -> Generator[object, Any, Any]:
    return (yield load, argument)


def run_together(jobs: Sequence[tuple[Runtime, Callable[[], Steps]]]) -> None:
    """Run (runtime, steps) jobs at once, the first on this thread, and wait for them all."""
    interruptions: list[BaseException] = []

    async def run(steps: Callable[[], Steps], done: threading.Event) -> None:
        try:
            await steps()
        except BaseException as interruption:
            interruptions.append(interruption)
        finally:
            done.set()

    here, elsewhere = [jobs[0][1]], []
    for runtime, steps in jobs[1:]:
        done = threading.Event()
        if runtime.spawn(job := run(steps, done)):
            elsewhere.append(done)
        else:
            job.close()
            here.append(steps)
    for steps in here:
        run_loading(steps())
    for done in elsewhere:
        done.wait()
    if interruptions:
        raise interruptions[0]
