"""Slow requests, kept in hindsight (Zhang et al., NSDI 2023).

Every request leaves its raw record in a small ring. Only one that proves slow or fails is exported, with those just
before it, and it is the reporting thread that turns records into timelines and hashes their keys.
"""

import contextlib
import math
import random
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter, time
from typing import TypeVar

from robinhood._client.reporting.requests import Request, Wait, blamed
from robinhood._client.reporting.token_bucket import TokenBucket
from robinhood._wire.reports import Advice, QuerySpan, Timeline

T = TypeVar("T")

REQUESTS_BEFORE = 3
BURST_S = 5.0

_MAX_WAITING = 10_000
_MAX_SPANS_PER_REPORT = 50_000
_MAX_KEY_HASHES = 8
_MAX_NAME_CHARS = 200


class TimelineSampler:
    def __init__(self, per_s: float, slo_s: float | None, hash_key: Callable[[bytes], int]) -> None:
        self._hash_key = hash_key
        self._recent: deque[Request] = deque(maxlen=REQUESTS_BEFORE)
        self._chosen: deque[tuple[str, Request]] = deque(maxlen=_MAX_WAITING)
        # One each, so that a flood of failures cannot hide the slow requests.
        self._budgets = {"slow": TokenBucket(per_s, BURST_S), "failed": TokenBucket(per_s, BURST_S)}
        self._slow_s = self._slo_s = slo_s or math.inf
        self._sampled_share = 0.0
        self._random = random.Random().random

    def advise(self, advice: Advice) -> None:
        self._slow_s = advice.slow_ms / 1000 or self._slo_s
        self._sampled_share = advice.timeline_rate

    def note(self, request: Request, latency_s: float) -> None:
        if self._sampled_share and self._random() < self._sampled_share:
            self._chosen.append(("sampled", request))
        if latency_s > self._slow_s or request._failed:
            reason = "failed" if request._failed else "slow"
            if self._budgets[reason].spend(request._end_s):
                self._chosen.extend([*(("before", earlier) for earlier in drain(self._recent)), (reason, request)])
                return
        self._recent.append(request)

    def export(self) -> list[Timeline]:
        timelines, spans = [], 0
        clock_offset_s = time() - perf_counter()
        for reason, request in drain(self._chosen):
            timelines.append(self._timeline(reason, request, clock_offset_s))
            if (spans := spans + len(timelines[-1].queries)) > _MAX_SPANS_PER_REPORT:
                break
        return timelines

    def _timeline(self, reason: str, request: Request, clock_offset_s: float) -> Timeline:
        start_s, end_s = request._start_s, request._end_s
        parts = [(*hits, True) for hits in request._hits]
        parts += [(wait.backend, wait.start_s, wait.end_s, wait.names, False) for wait in _all_waits(request._waits)]
        queries = [
            QuerySpan(
                backend,
                start_us=max(round((from_s - start_s) * 1e6), 0),
                duration_us=max(round((min(to_s, end_s) - max(from_s, start_s)) * 1e6), 0),
                hits=len(names) if hit else 0,
                misses=0 if hit else len(names),
                key_hashes=tuple(map(self._hash_key, names[:_MAX_KEY_HASHES])),
            )
            for backend, from_s, to_s, names, hit in sorted(parts, key=lambda part: part[1])
            if from_s <= end_s
        ]
        return Timeline(
            reason=reason,
            endpoint=str(request.name)[:_MAX_NAME_CHARS].encode(errors="replace").decode(),
            start_unix_us=round((start_s + clock_offset_s) * 1e6),
            duration_us=round((end_s - start_s) * 1e6),
            blamed=blamed(request._waits, end_s) if request._waits else None,
            queries=tuple(queries),
        )


def _all_waits(waits: Sequence[Wait]) -> Iterator[Wait]:
    for wait in waits:
        yield wait
        yield from _all_waits(wait._waits)


def drain(queue: deque[T]) -> Iterator[T]:
    """Take what a queue holds now, while other threads go on using it."""
    with contextlib.suppress(IndexError):
        for _ in range(len(queue)):
            yield queue.popleft()
