"""A worker that makes seeded random calls through the public API, and holds every value against the model."""

import asyncio
import inspect
import json
import os
import random
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress

from robinhood import AsyncCache, Cache, _native
from tests.history.model import (
    BACKENDS,
    LANES_PER_WORKER,
    LARGE_ROWS,
    ROWS,
    SET_MARK,
    backend_of,
    open_model,
    tags_of,
    value_of,
)

WRITE_SHARE, CLEAR_SHARE, FAILURE_SHARE = 0.1, 0.0005, 0.03
# Seconds, and their weights. The longest outlasts a timeout and the repair after it.
LOAD_TIMES = (0, 0.002, 0.02, 0.6), (60, 20, 20, 0.3)
WRITES = ("delete", "set", "set_many", "tag", "refill", "add", "touch")


class BackendError(Exception):
    pass


async def result(call):
    """One body of code drives both clients."""
    return await call if inspect.isawaitable(call) else call


class Lane:
    def __init__(self, cache, model, role, number):
        self.cache, self.model, self.role, self.number = cache, model, role, number
        self.counters = model.lanes[number]
        self.own, self.host = model.own[role["worker"]], model.host[role["host"]]
        self.rng = random.Random(f"{role['seed']} {number} {self.counters.operations}")
        # Workers that never pause are there to be stopped in the middle of a write.
        self.write_share = WRITE_SHARE if role["gap_s"] else 0.5
        self.rows = range(number, ROWS, role["lanes"])

    async def run(self, goes_on):
        # The last lane of this number may have been killed between changing a row and invalidating it.
        if self.counters.writing:
            await result(self.backend(self.counters.writing - 1).delete(self.counters.writing - 1))
        while goes_on():
            try:
                await self.step()
            except Exception:
                self.violation(f"a call raised: {traceback.format_exc()}")

    async def step(self):
        pause, audit = self.model.pause, self.model.audit
        await (self.write() if pause % 2 == 0 and self.rng.random() < self.write_share else self.read())
        self.counters.operations += 1
        self.counters.paused = pause
        if self.counters.audited != audit and (self.number % LANES_PER_WORKER or await self.has_caught_up()):
            self.counters.audited = audit
        # A hit in the memory store neither waits nor lets another task run.
        await result(self.pause(self.rng.random() * self.role["gap_s"]))

    def backend(self, row):
        return self.cache.backend(backend_of(row))

    def pause(self, seconds):
        return asyncio.sleep(seconds) if isinstance(self.cache, AsyncCache) else time.sleep(seconds)

    def errors(self):
        return sum(stats.errors for name, stats in self.cache.stats().items() if name != "central")

    def lacks_a_holder(self, row):
        """A write that one of two memcached servers has taken is no error, though the other is owed a deletion."""
        state = self.backend(row)._state
        holders = getattr(state.tier._servers, "_holders", lambda _: ())(state.namer.name(row))
        return not all(member.breaker.up for member in holders)

    def is_excused(self, errors):
        """Whether the partition has failed since there were so many errors. A pool keeps its guarantee even then."""
        return self.errors() != errors and self.role["settings"]["store"] != "shm"

    def raise_floors(self, row, errors):
        version, has_central = self.model.versions[row], "central" in self.role["settings"]
        self.own[row] = version
        if not (self.errors() != errors or self.lacks_a_holder(row) if has_central else self.is_excused(errors)):
            self.host[row] = version
            if has_central and backend_of(row) == "state":
                self.model.exact[row] = version

    def violation(self, what):
        self.counters.violations += 1
        print(f"VIOLATION in {self.role['name']}: {what}", file=sys.stderr, flush=True)

    def loader(self, select):
        """Loads take a while after they have read the database, so that writes overtake them."""
        delay_s, fails = self.rng.choices(*LOAD_TIMES)[0], self.rng.random() < FAILURE_SHARE

        def end(value):
            if fails:
                raise BackendError
            return value

        async def later(value):
            await asyncio.sleep(delay_s)
            return end(value)

        def load(argument):
            value = select(argument)
            return later(value) if isinstance(self.cache, AsyncCache) else time.sleep(delay_s) or end(value)

        return load

    def select(self, row):
        return value_of(row, self.model.versions[row])

    def select_many(self, rows):
        return {row: self.select(row) for row in rows}

    async def read(self):
        rows = list({int(ROWS * self.rng.random() ** 2) for _ in range(self.rng.choice((1, 1, 1, 6)))})
        split = self.model.split
        floors = {row: (self.own[row], self.host[row], self.model.fleet[row], self.model.exact[row]) for row in rows}
        errors = self.errors()
        with suppress(BackendError):
            for row, value in (await self.fetch(rows)).items():
                own, host, fleet, exact = floors[row]
                if split % 2 or split != self.model.split:
                    host = exact = 0
                # A worker that cannot reach its partition may share a load that began before another's delete.
                floor = max(own, fleet, exact, 0 if self.is_excused(errors) else host)
                if value != value_of(row, value[2], value[0]) or not floor <= value[2] <= self.model.versions[row]:
                    self.violation(f"row {row} was read as {value[:3]}, with floors {own=} {host=} {fleet=} {exact=}")

    async def fetch(self, rows):
        loads, row = self.rng.random() < 0.8, rows[0]
        if len(rows) == 1:
            load = self.loader(self.select) if loads else None
            value = await result(self.backend(row).get(row, load, tags=tags_of))
            return {} if value is None else {row: value}
        queries = [
            self.cache.backend(name).query(
                [row for row in rows if backend_of(row) == name],
                self.loader(self.select_many) if loads else None,
                tags=tags_of,
            )
            for name in BACKENDS
        ]
        return {row: value for found in await result(self.cache.gather(*queries)) for row, value in found.items()}

    async def write(self):
        row = self.rows[int(len(self.rows) * self.rng.random() ** 3)]
        backend, kind, errors = (
            self.backend(row),
            self.rng.choice(WRITES),
            self.errors(),
        )
        if kind == "add":
            await result(backend.add(row, self.select(row), tags=tags_of))
            return
        if kind == "touch":
            # Any row, so that it races with that row's writer. It must never bring a value back.
            row = int(ROWS * self.rng.random() ** 3)
            await result(self.backend(row).touch(row))
            return
        self.counters.writing = row + 1
        self.model.versions[row] += kind != "refill"
        if self.rng.random() < CLEAR_SHARE:
            await result(backend.clear())
        elif kind in ("set", "refill"):
            value = value_of(row, self.model.versions[row], SET_MARK * (kind == "set"))
            await result(backend.set(row, value, tags=tags_of))
        elif kind == "set_many":
            others = [each for each in self.rng.sample(self.rows, 3) if backend_of(each) == backend_of(row)]
            await result(backend.set_many(self.select_many([row, *others]), tags=tags_of))
        elif kind == "tag" and tags_of(row):
            await result(self.cache.invalidate_tag(tags_of(row)[0]))
        else:
            await result(backend.delete(row))
        self.raise_floors(row, errors)
        self.counters.writing = 0

    async def has_caught_up(self):
        """Whether the cache is in use and has nothing old. After a lost invalidation this stays false."""
        errors, hits = self.errors(), 0
        for name in BACKENDS:
            backend, rows = self.cache.backend(name), [row for row in range(ROWS) if backend_of(row) == name]
            hits += len(await result(backend.get_many(rows, tags=tags_of)))
            try:
                found = await result(backend.get_many(rows, self.select_many, tags=tags_of))
            except BackendError:  # Of another lane's load, which this one has shared.
                return False
            if old := [row for row in rows if found[row][2] != self.model.versions[row]]:
                print(f"audit: the rows {old} are old", file=sys.stderr)
                return False
        return self.errors() == errors and hits > ROWS / 2


def use_cables(ports):
    """All app servers must know the central servers by the same addresses, yet each has cables of its own."""
    resolve = socket.getaddrinfo
    socket.getaddrinfo = lambda host, port, *rest, **more: resolve(host, ports.get(port, port), *rest, **more)


def main(role):
    use_cables(dict(role["ports"]))
    model, parent, stopping = open_model(role["model"]), os.getppid(), threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    if "central" in role["settings"]:
        LARGE_ROWS.update(range(10, ROWS, 77))
    if role["python"]:
        _native.speedups = None
    cache = (AsyncCache if role["asyncio"] else Cache)(**role["settings"])
    first = role["worker"] * LANES_PER_WORKER
    runs = [
        Lane(cache, model, role, number).run(lambda: not stopping.is_set() and os.getppid() == parent)
        for number in range(first, first + LANES_PER_WORKER)
    ]

    async def run_all():
        await asyncio.gather(*(runs if role["asyncio"] else (asyncio.to_thread(asyncio.run, run) for run in runs)))
        await result(cache.close())

    asyncio.run(run_all())


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
