import random
import re
from dataclasses import dataclass

import pytest

from robinhood._allocation.policies.adaptive import Adaptive
from robinhood._allocation.policies.base import PartitionState, Round
from robinhood._units import MB
from robinhood._wire.reports import Traffic, latency_bucket


@dataclass
class Backend:
    """Hits grow as a power of the memory, between a share of queries that always hit and one that never does."""

    load_ms: float = 10
    keys_mb: float = 300
    power: float = 1
    always: float = 0.0
    never: float = 0.0
    lookups: int = 1000
    limit: float = 100 * MB
    used: float = 0.0

    def run(self, rng):
        ratio = self.always + (1 - self.always - self.never) * min(1, self.used / MB / self.keys_mb) ** self.power
        hits = round(rng.gauss(ratio * self.lookups, (ratio * (1 - ratio) * self.lookups) ** 0.5))
        misses = self.lookups - min(max(hits, 0), self.lookups)
        self.used = min(self.used + misses * 20_000, self.limit, float("inf") if self.never else self.keys_mb * MB)
        return Traffic(self.lookups - misses, misses, loads={latency_bucket(1000 * self.load_ms): misses})


class Service:
    def __init__(self, requests=1000, **backends):
        self.backends, self.requests, self.policy, self.rng = backends, requests, Adaptive(), random.Random(1)

    def run(self, rounds, p99_ms=None):
        """Returns the megabytes moved."""
        moved = 0
        for _ in range(rounds):
            slowest = max(backend.load_ms for backend in self.backends.values())
            partitions = []
            for name, b in self.backends.items():
                traffic, blocking = b.run(self.rng), 10 * (b.load_ms == slowest and self.requests > 0)
                partitions.append(
                    PartitionState(name, b.limit, b.used, MB, blocking=blocking, local=traffic, fleet=traffic)
                )
            self.decision = self.policy.decide(
                Round(partitions, 5, self.requests, 5, p99_ms=(p99_ms or slowest) * bool(self.requests))
            )
            for name, b in self.backends.items():
                moved += max(0, self.decision.limits[name] - b.limit) / MB
                b.limit = self.decision.limits[name]
                b.used = min(b.used, b.limit)
        return moved

    def mb(self, name):
        return self.backends[name].limit / MB


@pytest.mark.parametrize("requests", [1000, 0], ids=["with requests", "with none marked"])
def test_it_settles_in_favour_of_the_slow_backend_and_then_stays_still(requests):
    service = Service(requests, slow=Backend(load_ms=30), fast=Backend(), other=Backend())
    service.run(200)
    assert service.mb("slow") > 2 * service.mb("fast")
    assert service.run(500) < 15


def test_a_slowdown_is_met_at_once_and_the_memory_returns_afterwards():
    service = Service(a=Backend(power=0.4), b=Backend(power=0.4), c=Backend(power=0.4))
    service.run(200)
    before = service.mb("a")
    service.backends["a"].load_ms *= 3
    service.run(1)
    assert service.mb("a") > before
    assert re.fullmatch(r"loads from a are 2\.\d times slower than usual", service.decision.reason)
    service.run(20)
    assert service.mb("a") > 200
    assert min(service.mb("b"), service.mb("c")) > 15
    service.backends["a"].load_ms /= 3
    service.run(200)
    assert service.mb("a") == pytest.approx(before, rel=0.3)


def test_donors_whose_hits_fell_with_their_memory_are_not_left_to_starve():
    service = Service(a=Backend(), b=Backend(), c=Backend())
    for load_ms in (10, 100, 10):
        service.backends["a"].load_ms = load_ms
        service.run(200)
    assert min(service.mb("b"), service.mb("c")) > 30


def test_a_slow_backend_that_never_misses_keeps_its_memory():
    service = Service(slow=Backend(load_ms=100, keys_mb=60), hungry=Backend(load_ms=2, keys_mb=400, power=0.5))
    service.run(50)
    for _ in range(600):
        service.run(1)
        assert service.mb("slow") >= 60


def test_a_backend_gets_no_more_than_it_can_fill():
    service = Service(small=Backend(load_ms=100, keys_mb=10), large=Backend(keys_mb=500))
    service.run(200)
    assert service.mb("small") < 60


def test_memory_that_a_slow_backend_leaves_empty_goes_to_a_cheap_one():
    service = Service(slow=Backend(load_ms=100, keys_mb=80), cheap=Backend(load_ms=2, keys_mb=1000, power=0.3))
    service.run(200)
    assert 80 < service.mb("slow") < 95
    assert service.run(300) < 5
    service.backends["slow"].keys_mb = 150
    service.run(60)
    assert service.mb("slow") > 150


def test_an_alarm_takes_little_for_a_backend_that_memory_helps_little():
    service = Service(troubled=Backend(power=0.3, keys_mb=30_000), donor=Backend(power=0.4))
    service.run(200)
    service.backends["troubled"].load_ms *= 10
    service.run(60)
    assert 100 < service.mb("troubled") < 160


@pytest.mark.parametrize("always", [0, 0.5], ids=["no hits", "a few hot keys"])
def test_a_backend_that_gains_nothing_is_named_and_not_fed(always):
    service = Service(scan=Backend(load_ms=20, always=always, never=1 - always), good=Backend(), better=Backend())
    # Both spans together are shorter than a verdict lasts.
    service.run(250)
    assert service.decision.futile == {"scan"}
    before = service.mb("scan")
    service.backends["scan"].load_ms *= 10
    service.run(100)
    assert service.mb("scan") <= before <= 100


def test_a_futile_backend_is_fed_again_when_its_workload_changes():
    service = Service(changing=Backend(load_ms=20, never=1), good=Backend())
    service.run(200)
    service.backends["changing"].never, service.backends["changing"].keys_mb = 0, 150
    service.backends["changing"].load_ms = 100
    service.run(400)
    assert (service.decision.futile, service.mb("changing") > 100) == (set(), True)


def test_uncached_calls_are_named_as_futile():
    timed = Traffic(loads={latency_bucket(50_000): 100})
    partitions = [
        PartitionState("api", 1000, 0, blocking=10, local=timed, fleet=timed),
        PartitionState("idle", 1000, 1000),
    ]
    decision = Adaptive().decide(Round(partitions, 5, 1000, 5, p99_ms=50))
    assert (decision.futile, decision.limits) == ({"api"}, {"api": 1000, "idle": 1000})


def test_one_of_two_hundred_backends_can_grow_tenfold_within_a_minute():
    service = Service(**{f"b{n}": Backend(limit=5 * MB, keys_mb=60) for n in range(200)})
    service.run(10)
    service.backends["b7"].load_ms *= 10
    service.run(12)
    assert service.mb("b7") > 50


def test_a_rare_slow_backend_is_not_starved_while_it_stays_out_of_the_p99():
    service = Service(rare=Backend(load_ms=120, lookups=30, keys_mb=150), busy=Backend(power=0.4, keys_mb=1000))
    service.run(400, p99_ms=10)
    assert service.mb("rare") > 80


def test_a_rare_load_that_takes_minutes_does_not_starve_the_others():
    service = Service(report=Backend(load_ms=120_000, lookups=3, never=0.5), busy=Backend(power=0.4, keys_mb=1000))
    service.run(3000, p99_ms=10)
    assert service.mb("busy") > 130


@pytest.mark.parametrize("job", [{"lookups": 100}, {"always": 0.8, "never": 0.05}], ids=["few hits", "many hits"])
def test_a_busy_background_job_does_not_starve_the_others(job):
    service = Service(job=Backend(load_ms=300, power=0.4, **job), busy=Backend(power=0.4, keys_mb=1000))
    service.run(2000, p99_ms=10)
    assert service.mb("busy") > 130
