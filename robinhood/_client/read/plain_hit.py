"""A call of a decorated function, with the C accelerator: it names simple calls, and checks an entry in a pool.

Each further Python frame would add a twentieth to a hit, so this is one function. Any doubt leads to the long way.
"""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from robinhood import _clock
from robinhood._client.backend.state import BackendState, Query
from robinhood._client.keys.calls import CallForms
from robinhood._interruptions import raise_if_interruption
from robinhood._native import getpid, speedups

_Args = tuple[Any, ...]
_Keywords = dict[str, Any]


def accelerated(
    backend: BackendState,
    forms: CallForms,
    name_of: Callable[[_Args, _Keywords], bytes],
    query: Callable[[bytes, _Args, _Keywords], Query[None, Any]],
    run: Callable[[Query[None, Any]], Any],
    has_tags: bool,
) -> Callable[..., Any]:
    signature = backend.namer.hashed_prefix, forms.plain_prefix, forms.plain_count
    call_name, store = speedups.call_name, backend.plain_pool

    if has_tags or store is None:
        return lambda *args, **kwargs: run(
            query((not kwargs and call_name(signature, args)) or name_of(args, kwargs), args, kwargs)
        )
    context, recorder, counters = backend.context, backend.recorder, backend.counters
    generation_key, mark, loads, scope = (
        backend.generation_key,
        backend.codec.plain_mark,
        backend.codec.loads,
        recorder.scope.get,
    )

    is_unnamed = backend.discovered is not None

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if kwargs or (name := call_name(signature, args)) is None:
            name = name_of(args, kwargs)
        if context.running_pid == getpid() and not recorder.key_rate:
            start_s = (scope() or recorder.tracer or is_unnamed) and perf_counter()
            if (payload := store.payload(name, generation_key, mark, _clock.state)) is not None:
                try:
                    value = loads(payload)
                except Exception as error:
                    raise_if_interruption(error)
                else:
                    if start_s:
                        backend.record_lookup((name,), 0, None, start_s)
                    else:
                        counters.hits += 1
                    return value
        return run(query(name, args, kwargs))

    return wrapper
