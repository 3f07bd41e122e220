"""What the shared code needs from threads or from an event loop."""

from collections.abc import Callable, Coroutine
from typing import Any, Protocol

Steps = Coroutine[Any, Any, None]


class Signal:
    """Something that happens once, and that threads and the tasks of any loop can wait for."""

    __slots__ = ("_callbacks", "is_set")

    def __init__(self) -> None:
        self._callbacks: list[Callable[[], object]] = []
        self.is_set = False

    def set(self) -> None:
        self.is_set = True
        for callback in self._callbacks.copy():
            callback()

    def on_set(self, callback: Callable[[], object]) -> None:
        """There is no lock, so `callback` may be called twice."""
        self._callbacks.append(callback)
        if self.is_set:
            callback()


class Runtime(Protocol):
    def loop(self) -> Any:
        """The running event loop, or None where waiting blocks the thread."""

    async def call(self, load: Callable[[Any], Any], argument: object) -> tuple[Any, Exception | None]:
        """What a loader returns, or else what it raises, which as `StopIteration` could not leave a coroutine."""

    async def sleep(self, seconds: float) -> None: ...

    async def wait(self, signal: Signal, timeout_s: float) -> None: ...

    async def protect(self, steps: Steps, others_need_it: Callable[[], bool]) -> None:
        """Run `steps`. If the caller is cancelled they are too, unless `others_need_it`."""

    def spawn(self, steps: Steps) -> bool:
        """Start `steps` in the background, in a copy of this context. False if they cannot start."""

    def close(self) -> None: ...

    def after_fork(self) -> None: ...
