"""Kill, freeze and restart every part under load: `python -m tests.soak.run --minutes 20`.

After each fault, writes pause until every worker finds its cache in use and free of stale entries. Meanwhile the cache
servers themselves, not the controllers, are asked how much memory they have. A long run of the history checker follows.
"""

import argparse
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
import redis
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheError

from robinhood._config import layout
from robinhood._units import MB
from tests.history.run import check
from tests.soak.fleet import BUDGET_BYTES, Fleet
from tests.soak.world import BACKENDS
from tests.support.waiting import eventually

RECOVERY_S = 90
# The allowance for each server's own memory that docs/operations.md gives.
OVERHEAD_BYTES = {"memcached": 8 * MB, "redis": 24 * MB}
MAX_GROWTH_BYTES, MAX_NEW_DESCRIPTORS = 8 * MB, 6


class MemoryWatch(threading.Thread):
    """Keeps each store's highest sums of limits and of resident memory, on one app server."""

    def __init__(self, controllers):
        super().__init__(daemon=True)
        self.controllers, self.done = controllers, threading.Event()
        self.limits, self.resident = Counter(), Counter()

    def run(self):
        while not self.done.wait(0.5):
            for config in (controller.config for controller in self.controllers):
                addresses = [partition.address for partition in layout.partitions(config).values()]
                # Memory on its way from one server to another could be seen in both, but not in both twice.
                first, second = ([_measure(config.store, address) for address in addresses] for _ in range(2))
                least = [tuple(map(min, one, other)) for one, other in zip(first, second, strict=True)]
                self.limits[config.store] = max(self.limits[config.store], sum(limit for limit, _ in least))
                self.resident[config.store] = max(self.resident[config.store], sum(rss for _, rss in least))

    def close(self):
        self.done.set()
        self.join()


def _measure(store, address):
    with suppress(OSError, MemcacheError, redis.RedisError, psutil.Error):
        if store == "redis":
            with redis.Redis(unix_socket_path=address, socket_timeout=0.3, retry=None) as client:
                memory = client.info("memory")
                return memory["maxmemory"], memory["used_memory_rss"]
        with closing(Client(address, timeout=0.3, connect_timeout=0.3)) as client:
            stats = client.stats()
            return stats[b"limit_maxbytes"], psutil.Process(stats[b"pid"]).memory_info().rss
    return 0, 0


class Soak:
    def __init__(self, fleet, say):
        self.fleet, self.world, self.say = fleet, fleet.world, say
        self.rng = random.Random(1)
        self.faults = fleet.faults(self.rng)
        self.done = Counter()
        self.footprints = []
        self._recover()

    def run_every_fault(self, holds_s, overlap=0.0, deadline=None):
        for name in self.rng.sample(list(self.faults), len(self.faults)):
            if deadline is not None and time.monotonic() > deadline:
                break
            others = [other for other in self.faults if _may_overlap(name, other)]
            names = [name, self.rng.choice(others)] if self.rng.random() < overlap else [name]
            self._inflict(names, self.rng.choice(holds_s))
        self.footprints.append({name: _footprint(pid) for name, pid in self.fleet.survivors().items()})

    def _inflict(self, names, hold_s):
        self.say(f"{' and '.join(names)} for {hold_s:g} s")
        self.world.slow_backend = self.done.total() // 3 % len(BACKENDS)
        with ExitStack() as stack:
            for fault in [self.faults[name]() for name in names]:
                stack.enter_context(fault)
            time.sleep(hold_s)
            # A later write to the same key would hide an invalidation that was lost.
            self.world.pause += 1
        self.done.update(names)
        self._recover()
        time.sleep(min(hold_s / 2, 2))

    def _recover(self):
        world, fleet = self.world, self.fleet
        world.pause |= 1
        eventually(lambda: all(worker.paused == world.pause for worker in fleet.counters), RECOVERY_S)
        world.audit += 1
        eventually(lambda: all(worker.audited == world.audit for worker in fleet.counters), RECOVERY_S)
        eventually(fleet.is_well, RECOVERY_S)
        for controller in fleet.controllers:
            reported = controller.status().requests
            eventually(lambda c=controller, r=reported: c.status().requests > r, RECOVERY_S)
            eventually(lambda c=controller: c.servers() == set(c.pids().values()), RECOVERY_S)
        world.pause += 1


def _may_overlap(one, other):
    """Two different parts. A worker that is killed while Redis is away takes its unsent invalidations with it."""
    both = f"{one}, {other}"
    same_part = any(
        both.count(part) == 2 for part in ("memcached", "partition", "controller", "RBC", "inval", "worker")
    )
    # What a worker owes to a server that does not answer is lost with it too.
    return not same_part and ("kill a worker" not in both or "RBC" in both)


def _footprint(pid):
    """Resident bytes and descriptors. The least of a few looks leaves out connections that are only passing."""
    process, descriptors = psutil.Process(pid), []
    for _ in range(5):
        descriptors.append(process.num_fds())
        time.sleep(0.05)
    return process.memory_info().rss, min(descriptors)


def soak(folder, minutes, say=lambda line: None):
    """Rows of (what, figure, whether it is as it must be). With no minutes, each fault comes once, briefly."""
    with ExitStack() as stack:
        fleet = Fleet(folder, stack)
        watch = stack.enter_context(closing(MemoryWatch(fleet.controllers)))
        watch.start()
        run, deadline = Soak(fleet, say), time.monotonic() + 60 * minutes
        run.run_every_fault([2 if minutes else 0.7])
        while time.monotonic() < deadline:
            run.run_every_fault([1, 2, 3, 5, 8, 20], overlap=0.3, deadline=deadline)
        moved_bytes = fleet.controllers[0].status().moved_bytes
    total = {name: sum(getattr(c, name) for c in fleet.counters) for name in ("requests", "writes", "failed", "wrong")}
    crashes = sum("Traceback" in log.read_text() for log in folder.rglob("*.log"))
    rows = [
        ("Faults, each followed by a full recovery", f"{run.done.total()}", len(run.done) == len(run.faults)),
        ("Requests; writes", f"{total['requests']:,}; {total['writes']:,}", total["writes"] > 0),
        (
            "Failed requests; wrong values",
            f"{total['failed']}; {total['wrong']}",
            total["failed"] == total["wrong"] == 0,
        ),
        ("Logs with a traceback", f"{crashes}", not crashes),
        ("Memory moved on one app server", f"{moved_bytes / MB:,.0f} MB", moved_bytes > 0 or not minutes),
    ]
    for store, overhead_bytes in OVERHEAD_BYTES.items():
        limits, resident = watch.limits[store], watch.resident[store]
        fits = 0 < limits <= BUDGET_BYTES and resident <= BUDGET_BYTES + len(BACKENDS) * overhead_bytes
        what = f"Highest sum of limits; of RSS, for 3 {store} partitions in {BUDGET_BYTES // MB} MB"
        rows.append((what, f"{limits / MB:.0f} MB; {resident / MB:.0f} MB", fits))
    # The first pass of faults is the warm-up.
    for name, (rss, descriptors) in run.footprints[0].items() if minutes else ():
        last_rss, last_descriptors = run.footprints[-1][name]
        steady = last_rss - rss <= MAX_GROWTH_BYTES and last_descriptors - descriptors <= MAX_NEW_DESCRIPTORS
        figure = f"{rss / MB:.1f} to {last_rss / MB:.1f} MB; {descriptors} to {last_descriptors}"
        rows.append((f"RSS; descriptors of the {name} that is never killed", figure, steady))
    return rows


def long_history(folder, say):
    folder.mkdir()
    verdict = check(folder, faults=1000, operations=1_000_000, say=say)
    figure = f"{verdict.operations:,}; {verdict.faults.total():,}; {len(verdict.violations)}"
    return "History checker: operations; faults; violations", figure, not verdict.violations


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    minutes = parser.parse_args().minutes
    folder = Path(tempfile.mkdtemp(prefix="rh-soak-", dir="/tmp"))
    print(f"Logs are in {folder}, which is removed if all goes well.", file=sys.stderr)

    def say(line):
        print(time.strftime("%H:%M:%S"), line, file=sys.stderr)

    rows = [*soak(folder, minutes, say), long_history(folder / "history", say)]
    print("| Measure | Result |\n|---|---|")
    for what, figure, is_good in rows:
        print(f"| {what} | {figure}{'' if is_good else ' (FAILED)'} |")
    if not all(is_good for *_, is_good in rows):
        sys.exit(1)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
