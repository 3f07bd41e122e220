"""Make a call with blocking code. Probes and hedged attempts get threads of their own; nothing else does."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

from robinhood.routing._calls.attempt import Attempt, Call
from robinhood.routing._replica import Replica
from robinhood.routing._session import detach

T = TypeVar("T")


def run(call: Call, send: Callable[[Replica], T], discard: Callable[[T], object] | None = None) -> T:
    """`discard` is given each answer that nobody else will see."""
    attempt = call.first()
    if not call.repeatable:
        return _make(attempt, send)
    if probe := call.probe():
        try:
            _abandon(_start(probe, send, detached=True), discard)
        except RuntimeError:
            probe.drop_if_unsent()
    hedge_wait_s = call.hedge_wait_s()
    while True:
        try:
            return _make(attempt, send) if hedge_wait_s is None else _race(call, attempt, hedge_wait_s, send, discard)
        except Exception as error:
            retry = call.retry(error)
            if retry is None:
                raise
            attempt, hedge_wait_s = retry, None


def _make(attempt: Attempt, send: Callable[[Replica], T]) -> T:
    with attempt as replica:
        return send(replica)


def _race(
    call: Call, first: Attempt, wait_s: float, send: Callable[[Replica], T], discard: Callable[[T], object] | None
) -> T:
    try:
        racing = {_start(first, send)}
    except RuntimeError:
        return _make(first, send)
    try:
        if not wait(racing, wait_s).done and (hedge := call.hedge()):
            try:
                racing.add(_start(hedge, send))
            except RuntimeError:
                hedge.drop_if_unsent()
        while True:
            finished = wait(racing, return_when=FIRST_COMPLETED).done.pop()
            racing.remove(finished)
            if not racing or call.ends_race(finished.exception()):
                return finished.result()
    finally:
        for loser in racing:
            _abandon(loser, discard)


def _start(attempt: Attempt, send: Callable[[Replica], T], detached: bool = False) -> Future[T]:
    """Raises `RuntimeError` when no thread is to be had. A pool would hold up exit, and not survive a fork."""
    future: Future[T] = Future()

    def work() -> None:
        if detached:
            detach()
        try:
            future.set_result(_make(attempt, send))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(work,), name="robinhood-route", daemon=True).start()
    return future


def _abandon(future: Future[T], discard: Callable[[T], object] | None) -> None:
    if discard is not None:
        future.add_done_callback(lambda done: done.exception() or discard(done.result()))
