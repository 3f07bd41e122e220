"""The routers that Dealer is compared with. They have the `acall` of `robinhood.routing.Router`."""

import asyncio
import math
import random
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from robinhood.routing import Replica

T = TypeVar("T")
Send = Callable[[Replica], Awaitable[T]]
Replicas = Mapping[str, Sequence[Replica]]


class Nearest:
    """DNS: the closest site by network delay, blind to the application."""

    def __init__(self, replicas: Replicas, site: str) -> None:
        self._local = {component: _local(options, site) for component, options in replicas.items()}

    async def acall(self, component: str, send: Send[T], *, read_only: bool) -> T:
        return await send(self._local[component])


class _Measuring(ABC):
    """Times every call, and tries a read that fails once more, at another replica."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._rng = random.Random()

    async def acall(self, component: str, send: Send[T], *, read_only: bool) -> T:
        options = self._replicas[component]
        replica = self.pick(component, options, time.monotonic())
        try:
            return await self._attempt(component, replica, send)
        except Exception:
            if not read_only:
                raise
        return await self._attempt(component, next(other for other in options if other != replica), send)

    @abstractmethod
    def pick(self, component: str, options: Sequence[Replica], now_s: float) -> Replica: ...

    def begin(self, component: str, replica: Replica) -> None:  # noqa: B027
        pass

    @abstractmethod
    def end(self, component: str, replica: Replica, delay_s: float, now_s: float, failed: bool) -> None: ...

    async def _attempt(self, component: str, replica: Replica, send: Send[T]) -> T:
        start_s, failed = time.monotonic(), True
        self.begin(component, replica)
        try:
            answer = await send(replica)
            failed = False
            return answer
        finally:
            now_s = time.monotonic()
            self.end(component, replica, now_s - start_s, now_s, failed)


@dataclass
class _Load:
    delay_s: float = 0.0
    updated_s: float = 0.0
    in_flight: int = 0
    ejected_until_s: float = 0.0


class LeastLoaded(_Measuring):
    """Peak EWMA, as in Finagle and Linkerd: of two random replicas, the one with the lower latency times load.

    The latency jumps to any slower answer, and otherwise decays, so a replica that was slow is tried again in time.
    A replica that fails is ejected for a while.
    """

    DECAY_S = 10.0
    EJECTION_S = 4.0
    # What a replica costs that has calls out and has not answered yet.
    _UNKNOWN_S = 1.0

    def __init__(self, replicas: Replicas) -> None:
        super().__init__(replicas)
        self._loads: dict[tuple[str, Replica], _Load] = defaultdict(_Load)

    def pick(self, component: str, options: Sequence[Replica], now_s: float) -> Replica:
        def cost(replica: Replica) -> tuple[bool, float]:
            load = self._loads[component, replica]
            delay_s = load.delay_s * self._decay(load, now_s) or self._UNKNOWN_S * load.in_flight
            return now_s < load.ejected_until_s, delay_s * (load.in_flight + 1)

        return min(self._rng.sample(options, 2), key=cost)

    def begin(self, component: str, replica: Replica) -> None:
        self._loads[component, replica].in_flight += 1

    def end(self, component: str, replica: Replica, delay_s: float, now_s: float, failed: bool) -> None:
        load = self._loads[component, replica]
        load.in_flight -= 1
        if failed:
            load.ejected_until_s = now_s + self.EJECTION_S
            return
        kept = self._decay(load, now_s)
        load.delay_s, load.updated_s = max(delay_s, kept * load.delay_s + (1 - kept) * delay_s), now_s

    def _decay(self, load: _Load, now_s: float) -> float:
        return math.exp((load.updated_s - now_s) / self.DECAY_S)


class Redirect(_Measuring):
    """Whole requests go to the site with the better response time, up to the spare capacity of its tightest component.

    This is the front end's router; the tiers behind it stay at their site. It is told the other site's true capacity.
    """

    _WINDOW_S = 0.5
    _SAMPLE_WEIGHT, _RATE_WEIGHT = 0.1, 0.25
    _PROBE_SHARE = 0.04
    _FAILURE_S = 1.0
    # It leaves at once but returns step by step, or it would swing.
    _RETURN_STEP = 0.1

    def __init__(self, replicas: Replicas, site: str) -> None:
        super().__init__(replicas)
        # The requests a second that the other site can serve before it queues.
        self.capacity_per_s = math.inf
        self._site = site
        self._delays_s: dict[bool, float] = {}
        self._share = self._rate_per_s = 0.0
        self._requests, self._opened_s = 0, time.monotonic()
        self._probes: set[asyncio.Task[None]] = set()

    async def acall(self, component: str, send: Send[T], *, read_only: bool) -> T:
        if read_only and self._share in (0, 1) and self._rng.random() < self._PROBE_SHARE:
            unused = self._at(self._replicas[component], local=self._share == 1)
            self._probes.add(task := asyncio.create_task(self._probe(component, unused, send)))
            task.add_done_callback(self._probes.discard)
        return await super().acall(component, send, read_only=read_only)

    def pick(self, component: str, options: Sequence[Replica], now_s: float) -> Replica:
        self._requests += 1
        if now_s - self._opened_s >= self._WINDOW_S:
            self._rate_per_s += self._RATE_WEIGHT * (self._requests / (now_s - self._opened_s) - self._rate_per_s)
            self._requests, self._opened_s = 0, now_s
            # The other site has as many users of its own as this one.
            spare = min(1.0, max(0.0, self.capacity_per_s / self._rate_per_s - 1))
            better_there = self._delays_s.get(False, math.inf) < self._delays_s.get(True, 0.0)
            self._share = spare if better_there else min(spare, max(0.0, self._share - self._RETURN_STEP))
        return self._at(options, local=self._rng.random() >= self._share)

    def end(self, component: str, replica: Replica, delay_s: float, now_s: float, failed: bool) -> None:
        local, delay_s = replica.site == self._site, delay_s + failed * self._FAILURE_S
        before_s = self._delays_s.get(local, delay_s)
        self._delays_s[local] = before_s + self._SAMPLE_WEIGHT * (delay_s - before_s)

    def _at(self, options: Sequence[Replica], local: bool) -> Replica:
        return next(replica for replica in options if (replica.site == self._site) == local)

    async def _probe(self, component: str, replica: Replica, send: Send[T]) -> None:
        with suppress(Exception):
            await self._attempt(component, replica, send)


def _local(options: Sequence[Replica], site: str) -> Replica:
    return next(replica for replica in options if replica.site == site)
