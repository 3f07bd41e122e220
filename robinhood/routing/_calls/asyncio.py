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
# Some event loops round their timers down to a millisecond.
_TIMER_SLACK_S = 0.002


async def run(call: Call, send: _Send[T], discard: _Discard[T] = None) -> T:
    """`discard` is given each answer that nobody else will see."""
    attempt = call.first()
    if not call.repeatable:
        return await _make(attempt, send)
    if probe := call.probe():
        _in_background(_probe(probe, send, discard)).add_done_callback(lambda _: probe.drop_if_unsent())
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
    original = _start(first, send)
    racing, grace_s = {original}, 0.0
    try:
        done, _ = await asyncio.wait(racing, timeout=wait_s)
        if not done and (hedge := call.hedge()):
            racing.add(_start(hedge, send))
        while True:
            done, _ = await asyncio.wait(racing, return_when=asyncio.FIRST_COMPLETED)
            finished = done.pop()
            racing.remove(finished)
            if not racing or call.ends_race(finished.exception()):
                # Cancelled any sooner, it would say nothing, and hedges would hide a replica that hangs.
                grace_s = first.overdue_in_s() + _TIMER_SLACK_S
                return finished.result()
    finally:
        for loser in racing:
            if loser is original and grace_s > 0:
                asyncio.get_running_loop().call_later(grace_s, loser.cancel)
            else:
                loser.cancel()
            _in_background(_throw_away(loser, discard))


def _start(attempt: Attempt, send: _Send[T]) -> asyncio.Task[T]:
    task = asyncio.create_task(_make(attempt, send))
    task.add_done_callback(lambda _: attempt.drop_if_unsent())
    return task


async def _throw_away(answer: Awaitable[T], discard: _Discard[T]) -> None:
    with contextlib.suppress(Exception):
        unwanted = await answer
        if discard is not None:
            await discard(unwanted)


def _in_background(work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    _background.add(task)
    task.add_done_callback(_background.discard)
    return task
