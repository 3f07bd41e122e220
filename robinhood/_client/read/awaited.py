"""Running a query for a caller on an event loop."""

from asyncio import _get_running_loop
from collections.abc import Coroutine
from time import perf_counter
from typing import Any, TypeVar

from robinhood._client.backend.state import Query
from robinhood._client.read.lookup import Lookup
from robinhood._client.read.single_flight import complete
from robinhood._client.runtime.tasks import require_asyncio
from robinhood._errors import RobinHoodError
from robinhood._native import getpid

V = TypeVar("V")


def checked(steps: Coroutine[Any, Any, V]) -> Coroutine[Any, Any, V]:
    """The steps of a write, if this is asyncio."""
    try:
        require_asyncio()
    except RobinHoodError:
        steps.close()
        raise
    return steps


async def run_query(query: Query[Any, Any]) -> dict[Any, Any]:
    backend = query._backend
    if _get_running_loop() is None:
        require_asyncio()
    if backend.context.running_pid != getpid():
        backend.context.start()
    start_s, partition = perf_counter(), backend.partition
    if backend.plain_pool and (hits := backend.all_at_once(query, start_s)):
        return hits
    found = await partition.answer_async(partition.ask(query._wanted))
    hits = backend.take_hits(query, found, start_s)
    if len(hits) == len(query._names):
        return hits
    lookup = Lookup(query, found, hits)
    await read_and_complete(lookup, start_s)
    return lookup.result()


async def read_and_complete(lookup: Lookup, start_s: float) -> None:
    await lookup.read_first(start_s)
    await complete(lookup)
