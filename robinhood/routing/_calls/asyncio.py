"""Make a call with asyncio. Probes and hedged attempts are tasks; the attempt that loses a race is cancelled."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from robinhood.routing._calls.attempt import Attempt, Call
from robinhood.routing._replica import Replica
from robinhood.routing._session import detach

T = TypeVar("T")
_Send = Callable[[Replica], Awaitable[T]]
_Discard = Callable[[T], Awaitable[object]] | None

# An event loop holds its tasks only weakly.
_background: set[asyncio.Task[None]] = set()


async def run(call: Call, send: _Send[T], discard: _Discard[T] = None) -> T:
    """`discard` is given each answer that nobody else will see."""
    attempt = call.first()
    if not call.repeatable:
        return await _make(attempt, send)
    if probe := call.probe():
        _in_background(_probe(probe, send, discard))
    hedge_wait_s = call.hedge_wait_s()
    while True:
        try:
            if hedge_wait_s is None:
                return await _make(attempt, send)
            return await _race(call, attempt, hedge_wait_s, send, discard)
        except Exception as error:
            retry = call.retry(error)
            if retry is None:
                raise
            attempt, hedge_wait_s = retry, None


async def _make(attempt: Attempt, send: _Send[T]) -> T:
    with attempt as replica:
        return await send(replica)


async def _probe(attempt: Attempt, send: _Send[T], discard: _Discard[T]) -> None:
    detach()
    await _throw_away(_make(attempt, send), discard)


async def _race(call: Call, first: Attempt, wait_s: float, send: _Send[T], discard: _Discard[T]) -> T:
    racing = {asyncio.create_task(_make(first, send))}
    try:
        done, _ = await asyncio.wait(racing, timeout=wait_s)
        if not done and (hedge := call.hedge()):
            racing.add(asyncio.create_task(_make(hedge, send)))
        while True:
            done, _ = await asyncio.wait(racing, return_when=asyncio.FIRST_COMPLETED)
            finished = done.pop()
            racing.remove(finished)
            if not racing or not call.is_failure(finished.exception()):
                return finished.result()
    finally:
        for loser in racing:
            loser.cancel()
            _in_background(_throw_away(loser, discard))


async def _throw_away(answer: Awaitable[T], discard: _Discard[T]) -> None:
    with contextlib.suppress(Exception):
        unwanted = await answer
        if discard is not None:
            await discard(unwanted)


def _in_background(work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    _background.add(task)
    task.add_done_callback(_background.discard)
