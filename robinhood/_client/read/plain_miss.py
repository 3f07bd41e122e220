"""The commonest miss of the blocking client, in a straight line: one key, no tags, and nothing in its place.

It takes the steps that `single_flight` and `load` would take for such a key, in under half the time, and its lease and
flight are like theirs. It declines whenever somebody else is in the way.
"""

from time import perf_counter
from types import CoroutineType
from typing import Any

from robinhood._client.backend.flights import Flight, leading
from robinhood._client.backend.state import BackendState, Query
from robinhood._client.backend.transactions import uncommitted
from robinhood._client.entries.codec import TOKEN_BYTES
from robinhood._client.read.load import LEASE_KEPT_S
from robinhood._client.reporting.requests import Wait
from robinhood._client.runtime.threads import refuse_coroutine
from robinhood._clock import now
from robinhood._interruptions import is_interruption
from robinhood._stores.base import Found, Outcome, Write, run_sync
from robinhood._stores.shm.partition import SharedPartition

DECLINED: Any = object()


def load_plainly(query: Query[None, Any], found: Found) -> Any:
    """For a key that is not in `found`: the loader's value, or `DECLINED` with nothing loaded or counted."""
    backend, name, load = query._backend, query._names[0], query._load
    recorder, generation = backend.recorder, found.get(backend.generation_key, b"")
    if load is None or backend.discovered or not backend.has_plain_hits or len(generation) != TOKEN_BYTES:
        return DECLINED
    if query._tags or not query._ttl_s or recorder.key_rate or recorder.tracer is not None or uncommitted():
        return DECLINED
    flight, outer, wait = Flight(None, backend.context.lease_s), leading.get(), None
    flight.names.append(name)
    lease, is_held = flight.lease(None), True
    try:
        if not swap_now(backend, name, backend.codec.encode_lease(generation, lease), LEASE_KEPT_S, None, True):
            is_held = False
            return DECLINED
        backend.counters.misses += 1
        if recorder.scope.get() is not None:
            (wait := Wait(recorder.scope, backend.name, query._names)).__enter__()
        start_s = perf_counter()
        try:
            leading.set((*outer, flight))
            if type(value := load(query._argument)) is CoroutineType:
                raise refuse_coroutine(value)
        except Exception as error:
            flight.error = None if is_interruption(error) or uncommitted(start_s) else error
            raise
        finally:
            leading.set(outer)
            backend.counters.count_load(perf_counter() - start_s)
            backend.note_wait(start_s)
        payload = None if uncommitted(start_s) else backend.serialize(value)
        flight.results = {name: payload}
        if payload := backend.storable(payload):
            now_s, ttl_s = now(), backend.jittered(query._ttl_s)
            data = backend.codec.encode_plain(generation, now_s + ttl_s, now_s, payload)
            is_held = swap_now(backend, name, data, ttl_s + backend.stale_s, lease.shared_prefix, False) is None
            backend.counters.errors += is_held
        return value
    finally:
        try:
            if is_held:
                swap_now(backend, name, None, 0.0, lease.own_prefix, False)
        finally:
            flight.land()
            if wait is not None:
                wait.__exit__()


def swap_now(
    backend: BackendState,
    name: bytes,
    data: bytes | None,
    ttl_s: float,
    expected: bytes | None,
    is_lease: bool,
    owner: int = 0,
) -> bool | None:
    """Whether the key held what was expected. None if the write failed."""
    partition = backend.partition
    if (
        type(partition) is SharedPartition
        and (made := partition.write_now(name, data, ttl_s, expected, is_lease, owner)) is not None
    ):
        return made
    (outcome,) = run_sync(partition.swap([Write(name, data, ttl_s, expected, is_lease, not is_lease, owner)]))
    return None if outcome is Outcome.FAILED else outcome is Outcome.STORED
