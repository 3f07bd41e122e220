"""An application's worker: it makes requests through the public API, writes, and checks every value that it gets."""

import os
import random
import sys
import time
import traceback
from functools import partial

from robinhood import Cache
from tests.soak.world import BACKENDS, KEYS, MAX_WORKERS, WRITTEN_KEYS, open_world, value_of

REQUEST_GAP_S = 0.02
WRITE_SHARE = 0.2


class Application:
    def __init__(self, cache, world, number):
        self.cache, self.world, self.number = cache, world, number
        self.counters = world.workers[number]
        self.backends = [cache.backend(name) for name in BACKENDS]
        self.rng = random.Random(os.getpid())
        # The last one of this number may have been killed between changing a row and invalidating it.
        self.invalidate(self.counters.writing)

    def step(self):
        self.request()
        pause, audit = self.world.pause, self.world.audit
        if pause % 2 == 0 and self.rng.random() < WRITE_SHARE:
            self.write()
        self.counters.paused = pause
        if self.counters.audited != audit and self.is_cached_and_current():
            self.counters.audited = audit

    def load(self, backend, keys):
        values = {key: value_of(backend, key, self.world.versions[backend][key]) for key in keys}
        time.sleep(0.02 if backend == self.world.slow_backend else 0.001)
        return values

    def request(self):
        wanted = [{int(KEYS * self.rng.random() ** 3) for _ in range(3)} for _ in BACKENDS]
        with self.cache.request():
            queries = (self.backends[b].query(sorted(keys), partial(self.load, b)) for b, keys in enumerate(wanted))
            answers = self.cache.gather(*queries)
        self.counters.requests += 1
        for backend, keys in enumerate(wanted):
            for key in keys:
                self.check(backend, key, answers[backend][key])

    def check(self, backend, key, value):
        """Others' writes may be late while something is broken. A worker's own never are."""
        version, newest = value[0], self.world.versions[backend][key]
        oldest = newest if key % MAX_WORKERS == self.number else 0
        if not oldest <= version <= newest or value != value_of(backend, key, version):
            self.counters.wrong += 1
            print(f"wrong value: {BACKENDS[backend]} {key}, version {version} of {newest}", file=sys.stderr)

    def write(self):
        backend, key = self.rng.randrange(len(BACKENDS)), self.rng.randrange(self.number, WRITTEN_KEYS, MAX_WORKERS)
        self.counters.writing = row = backend * KEYS + key
        self.world.versions[backend][key] += 1
        self.invalidate(row)
        self.counters.writes += 1

    def invalidate(self, row):
        self.backends[row // KEYS].delete(row % KEYS)

    def is_cached_and_current(self):
        """Entries have no TTL, so a lost invalidation keeps this false for good, and so does a cache that stays off."""
        for number, backend in enumerate(self.backends):
            cached = backend.get_many(range(WRITTEN_KEYS))
            if any(value[0] != self.world.versions[number][key] for key, value in cached.items()):
                return False
            if len(cached) < WRITTEN_KEYS / 2:
                backend.get_many(range(WRITTEN_KEYS), partial(self.load, number))
                return False
        return True


def main(config_file, world_file, number):
    parent = os.getppid()
    with Cache.from_config(config_file) as cache:
        application = Application(cache, open_world(world_file), int(number))
        while os.getppid() == parent:
            try:
                application.step()
            except Exception:
                application.counters.failed += 1
                traceback.print_exc()
            time.sleep(REQUEST_GAP_S)


if __name__ == "__main__":
    main(*sys.argv[1:])
