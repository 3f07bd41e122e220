"""The central servers as a partition, whose waits are counted and blamed like a backend's."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, TypeVar

from robinhood._client.reporting.recorder import Recorder
from robinhood._config.names import CENTRAL
from robinhood._stores.base import Found, Outcome, Skim, Write, run_sync
from robinhood._stores.central.base import Servers

T = TypeVar("T")


class CentralPartition:
    """For callers that may block."""

    def __init__(self, servers: Servers, recorder: Recorder) -> None:
        self._servers, self._recorder, self.counters = servers, recorder, recorder.add_backend(CENTRAL)
        self.discard = servers.discard

    def ask(self, keys: Sequence[bytes]) -> Sequence[bytes]:
        return keys

    def answer(self, ticket: Sequence[bytes], skim: Skim | None = None) -> Found | None:
        start_s = perf_counter()
        found = self._servers.read(ticket)
        self._note(start_s, found is None)
        return found

    async def answer_async(self, ticket: Sequence[bytes]) -> Found | None:
        return self.answer(ticket)

    async def read_if_prompt(self, keys: Sequence[bytes]) -> Found | None:
        """For a caller that can do without, rather than queue for long."""
        return self.answer(keys)

    async def set(self, writes: Sequence[Write]) -> list[Outcome]:
        return await self._write(self._servers.set, writes) if writes else []

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        return await self._write(self._servers.swap, writes) if writes else []

    async def delete(self, keys: Sequence[bytes]) -> bool:
        start_s = perf_counter()
        done: bool = await self._finish(lambda: run_sync(self._servers.delete(keys)))
        self._note(start_s, not done)
        return done

    async def delete_after_all(self, keys: Sequence[bytes]) -> None:
        """For a caller that was interrupted. Discarding would stop all use of the servers for a moment."""
        try:
            await self.delete(keys)
        except BaseException:
            self.discard(keys)
            raise

    async def _write(self, write: Callable[[Sequence[Write]], Any], writes: Sequence[Write]) -> list[Outcome]:
        start_s = perf_counter()
        outcomes: list[Outcome] = await self._finish(lambda: run_sync(write(writes)))
        self._note(start_s, Outcome.FAILED in outcomes)
        return outcomes

    async def _finish(self, job: Callable[[], T]) -> T:
        return job()

    def _note(self, start_s: float, has_failed: bool) -> None:
        end_s = perf_counter()
        # Redundancy would otherwise hide the loss of a server.
        self.counters.errors += has_failed or not self._servers.are_all_up()
        self.counters.count_load(end_s - start_s)
        self._recorder.note_wait(CENTRAL, start_s, end_s)
