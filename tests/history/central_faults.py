"""What goes wrong with the central cache during a run."""

import time
from contextlib import contextmanager, suppress

from redis import ResponseError

from tests.history.fleet import TIMEOUT_S
from tests.support.cable import cut
from tests.support.central import Cluster, OneRedis, SentinelGroup
from tests.support.servers import command, down, frozen
from tests.support.waiting import eventually


def central_faults(fleet, rng, audit):
    central, faults = fleet.central, _Faults(fleet, rng, audit)
    found = {"empty the central cache": faults.emptied, "freeze a central server": faults.frozen}
    found["cut off a central server"] = lambda: cut(rng.choice(rng.choice(fleet.hosts).to_central))
    if isinstance(central, SentinelGroup):
        return found | {"kill the central primary": faults.primary_killed, "fail it over": faults.failed_over}
    found["kill a central server"] = lambda: down(rng.choice(central.primaries()))
    if isinstance(central, OneRedis | Cluster):
        found["roll a central server back"] = faults.rolled_back
    if isinstance(central, OneRedis):
        found["make the central server evict"] = faults.evicting
    return found


class _Faults:
    def __init__(self, fleet, rng, audit):
        self.central, self.model, self.rng, self.audit = fleet.central, fleet.model, rng, audit

    @contextmanager
    def emptied(self):
        self.central.empty()
        yield

    @contextmanager
    def frozen(self):
        with frozen(self.rng.choice(self.central.primaries())):
            time.sleep(self.rng.random() * 2 * TIMEOUT_S)
            yield

    @contextmanager
    def rolled_back(self):
        """Deletes that it has acknowledged are undone, and writes go on after it is back."""
        command(server := self.rng.choice(self.central.primaries()), "SAVE")
        time.sleep(0.5)
        with down(server):
            pass
        yield

    @contextmanager
    def evicting(self):
        server, policy = self.central.server, self.rng.choice(("allkeys-lru", "allkeys-random", "volatile-lru"))
        limit_bytes = command(server, "INFO")["used_memory"] - 200_000
        command(server, "SECRET-CONFIG", "SET", "maxmemory", limit_bytes, "maxmemory-policy", policy)
        yield
        command(server, "SECRET-CONFIG", "SET", "maxmemory", 0)

    @contextmanager
    def primary_killed(self):
        """Its replica has missed the last half second."""
        self.central.wait_until_it_can_fail_over()
        (primary,), replica = self.central.primaries(), self.central.replica()
        command(primary, "ACL", "SETUSER", "default", "-psync", "-sync")
        command(primary, "CLIENT", "KILL", "TYPE", "replica")
        time.sleep(0.5)
        primary.kill()
        eventually(lambda: self.central.primaries() == [replica], timeout_s=90)
        yield
        primary.start()
        with suppress(ResponseError):
            command(primary, "REPLICAOF", "127.0.0.1", replica.port)

    @contextmanager
    def failed_over(self):
        """The old primary goes on taking writes for some seconds."""
        self.central.wait_until_it_can_fail_over()
        replica = self.central.replica()
        self.model.split += 1
        eventually(lambda: self._ask_for_failover() and self.central.primaries() == [replica], timeout_s=90)
        yield
        self.central.wait_until_it_can_fail_over()
        self.audit()
        self.model.split += 1

    def _ask_for_failover(self):
        """Sentinel refuses while one is under way."""
        before = self.central.primaries()
        with suppress(ResponseError):
            command(self.central.sentinels[0], "SENTINEL", "FAILOVER", "cache")
            return eventually(lambda: self.central.primaries() != before, timeout_s=60)
