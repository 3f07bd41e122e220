"""Running a query for a caller that may block."""

from time import perf_counter
from typing import Any

from robinhood._client.backend.state import Query
from robinhood._client.read.central_hit import may_be_plain, read_plainly
from robinhood._client.read.lookup import Lookup
from robinhood._client.read.plain_miss import DECLINED, load_plainly
from robinhood._client.read.single_flight import complete
from robinhood._client.runtime.threads import run_loading
from robinhood._native import getpid
from robinhood._stores.base import Found, run_sync


def run_one(query: Query[None, Any], default: object = None) -> Any:
    backend = query._backend
    if backend.context.running_pid != getpid():
        backend.context.start()
    start_s = perf_counter()
    ticket = backend.partition.ask(query._wanted)
    # A store that needs no server answers at once.
    if backend.store and ticket and query._names[0] not in ticket:
        if backend.central is None:
            if (value := load_plainly(query, ticket)) is not DECLINED:
                return value
        elif may_be_plain(query, ticket):
            if not isinstance(lookup := read_plainly(query, backend.central, ticket, start_s), Lookup):
                return lookup[0]
            run_sync(lookup.read_first(start_s))
            run_loading(complete(lookup))
            return lookup.result().get(None, default)
    hits, found = backend.receive(query, ticket, start_s)
    if hits:
        return hits[None]
    run_loading(complete(lookup := _read(query, found, hits, start_s)))
    return lookup.result().get(None, default)


def run_query(query: Query[Any, Any]) -> dict[Any, Any]:
    backend = query._backend
    if backend.context.running_pid != getpid():
        backend.context.start()
    start_s = perf_counter()
    if backend.plain_pool and (hits := backend.all_at_once(query, start_s)):
        return hits
    hits, found = backend.receive(query, backend.partition.ask(query._wanted), start_s)
    if len(hits) == len(query._names):
        return hits
    run_loading(complete(lookup := _read(query, found, hits, start_s)))
    return lookup.result()


def _read(query: Query[Any, Any], found: Found | None, hits: dict[Any, Any], start_s: float) -> Lookup:
    lookup = Lookup(query, found, hits)
    run_sync(lookup.read_first(start_s))
    return lookup
