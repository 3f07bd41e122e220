"""Ordinary services, each made from its number alone.

Backends are drawn from a few usual kinds. Their workers and the SLO are then fitted to a calm day behind one shared LRU
cache, by Che's approximation, so that no service depends on the simulator or on a policy.
"""

import math
import random
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario, from_table
from robinhood._units import KB, MB

TROUBLES = ("none", "sudden", "gradual", "repeated", "simultaneous", "surge", "scan", "rare-slow")
STORES = ("shm", "memory", "memcached")
WARMUP_S, DURATION_S = 600, 1800

_TTLS_S = (30, 60, 300, 600, 900, 3600, None)
_LEAST_BYTES, _LEAST_BYTES_PER_MEMCACHED = 8 * MB, 12 * MB
# Roughly what a store adds to a value, and how much of its memory holds items.
_OVERHEAD_BYTES, _USABLE_SHARE = (
    {"shm": 75, "memory": 575, "memcached": 135},
    {"shm": 0.8, "memory": 1, "memcached": 0.6},
)
# A backend can take this share of its load with no cache, or it might never recover from a cold start.
_COLD_SHARE = 0.25
_RANK_STEPS, _SAMPLED_REQUESTS = 200, 20_000

_Range = tuple[float, float]
_Table = dict[str, Any]


class _Kind(NamedTuple):
    requests: _Range
    batch: _Range
    size_kb: _Range
    load_ms: _Range
    key_ms: _Range


_KINDS = {
    "users": _Kind((0.7, 1), (1, 2), (0.5, 4), (1, 5), (0.05, 0.3)),
    "permissions": _Kind((0.5, 1), (1, 3), (0.3, 2), (3, 12), (0.2, 1)),
    "catalog": _Kind((0.3, 0.9), (2, 8), (2, 20), (3, 15), (0.2, 1.5)),
    "prices": _Kind((0.3, 1), (1, 6), (0.2, 1), (2, 8), (0.1, 0.5)),
    "search": _Kind((0.1, 0.4), (1, 1), (4, 40), (20, 80), (1, 2)),
    "recommendations": _Kind((0.1, 0.5), (1, 2), (5, 80), (20, 60), (0.5, 3)),
    "fragments": _Kind((0.2, 0.8), (1, 3), (5, 60), (5, 30), (1, 5)),
    "third-party": _Kind((0.05, 0.3), (1, 1), (0.5, 8), (40, 150), (1, 2)),
}
_RARE_SLOW = _Kind((0.015, 0.05), (1, 1), (20, 150), (200, 800), (1, 2))


def service(number: int) -> Scenario:
    """Any 24 numbers in a row have each trouble on each store."""
    rng, trouble, store = random.Random(number), TROUBLES[number % len(TROUBLES)], STORES[number % len(STORES)]
    rate, servers = round(_draw(rng, (20, 2000))), rng.choice((1, 1, 2, 3))
    kinds = dict(rng.sample(list(_KINDS.items()), rng.randint(2, len(_KINDS))))
    if trouble == "rare-slow":
        kinds = dict(list(kinds.items())[:-1]) | {"reports": _RARE_SLOW}
    backends = {name: _backend(rng, kind, rate / servers) for name, kind in kinds.items()}
    if trouble == "scan":
        # A crawler, say, reads keys that never return, all day.
        backends[rng.choice(list(backends))]["one_hit"] = rng.uniform(0.5, 0.9)
    memory_bytes = _fit_memory(backends, store, rng.uniform(0.05, 0.8))
    misses = _miss_ratios(backends, rate, servers, memory_bytes, store)
    p99_s = _fit_workers(rng, backends, misses, rate)
    table = {
        "name": f"{trouble}-{number}",
        "rate": rate,
        "duration": DURATION_S,
        "warmup": WARMUP_S,
        "app_servers": servers,
        "store": store,
        "memory": memory_bytes,
        "slo": round(p99_s * rng.uniform(1.5, 2.5) + 0.005, 3),
        "backends": backends,
    }
    return from_table(table | _trouble(rng, trouble, list(backends)), f"service {number}")


def _draw(rng: random.Random, bounds: _Range) -> float:
    return math.exp(rng.uniform(*map(math.log, bounds)))


def _backend(rng: random.Random, kind: _Kind, rate_per_s: float) -> _Table:
    requests, batch, ttl_s = _draw(rng, kind.requests), _draw(rng, kind.batch), rng.choice(_TTLS_S)
    table = {
        "requests": requests,
        "batch": max(batch, 1),
        "stage": rng.choice((1, 1, 2)),
        # As many as an app server looks up in so many seconds.
        "keys": max(round(rate_per_s * requests * batch * _draw(rng, (5, 500))), 20),
        "zipf": rng.uniform(0.6, 1.3),
        "size": round(_draw(rng, kind.size_kb) * KB),
        "size_spread": rng.choice((0.2, 0.5, 0.8)),
        "one_hit": _draw(rng, (0.001, 0.04)),
        "writes": rng.choice((0, _draw(rng, (0.001, 0.02)))),
        "load_time": _draw(rng, kind.load_ms) / 1000,
        "key_time": _draw(rng, kind.key_ms) / 1000,
        "variation": rng.choice((0.3, 0.5, 0.8)),
        "max_wait": 5 if kind is _RARE_SLOW else 1,
    }
    return table | ({"ttl": ttl_s} if ttl_s else {}) | rng.choice(({}, {"drift": 1800}, {"drift": 7200}))


def _fit_memory(backends: dict[str, _Table], store: str, share: float) -> int:
    """Memory for this share of the keys. If that is less than the store needs, the values are made larger."""
    least_bytes = _LEAST_BYTES_PER_MEMCACHED * len(backends) if store == "memcached" else _LEAST_BYTES
    while True:
        memory_bytes = share * sum(b["keys"] * (b["size"] + _OVERHEAD_BYTES[store]) for b in backends.values())
        if memory_bytes >= least_bytes:
            return math.ceil(memory_bytes / MB) * MB
        for backend in backends.values():
            grown = "size" if backend["size"] < 16 * KB else "keys"
            backend[grown] = math.ceil(1.1 * backend[grown])


def _miss_ratios(
    backends: dict[str, _Table], rate_per_s: float, servers: int, memory_bytes: int, store: str
) -> list[float]:
    """An LRU cache keeps a key for some time after its last read, the same for all keys."""
    groups = [_popularity(backend, rate_per_s / servers) for backend in backends.values()]
    low_s, high_s = 0.01, float(WARMUP_S)
    while high_s > 1.01 * low_s:
        kept_s, used_bytes = math.sqrt(low_s * high_s), 0.0
        for backend, (keys, reads_per_s) in zip(backends.values(), groups, strict=True):
            held = keys @ -np.expm1(-reads_per_s * kept_s) + backend["one_hit"] * (keys @ reads_per_s) * kept_s
            used_bytes += held * (backend["size"] + _OVERHEAD_BYTES[store]) / _USABLE_SHARE[store]
        low_s, high_s = (kept_s, high_s) if used_bytes < memory_bytes else (low_s, kept_s)
    ratios = []
    for backend, (keys, reads_per_s) in zip(backends.values(), groups, strict=True):
        life_s = min(backend.get("ttl", math.inf), backend.get("drift", math.inf))
        missed = np.maximum(np.exp(-reads_per_s * low_s), 1 / (1 + reads_per_s * life_s))
        ratio = (keys * reads_per_s) @ missed / (keys @ reads_per_s)
        # A write is a load itself, and costs every app server a miss.
        ratios.append(min(ratio + (1 - ratio) * backend["one_hit"] + (1 + servers) * backend["writes"], 1))
    return ratios


def _popularity(backend: _Table, rate_per_s: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Groups of keys of like rank: how many each has, and how often one of them is read."""
    edges = np.unique(np.geomspace(1, backend["keys"] + 1, _RANK_STEPS).round())
    keys, weights = np.diff(edges), ((edges[:-1] + edges[1:] - 1) / 2) ** -backend["zipf"]
    return keys, rate_per_s * backend["requests"] * backend["batch"] * weights / (keys @ weights)


def _fit_workers(rng: random.Random, backends: dict[str, _Table], misses: list[float], rate_per_s: float) -> float:
    """Give each backend workers that are at most 10% to 40% busy. Returns the P99 if no load waited."""
    draws, count = np.random.default_rng(rng.getrandbits(32)), _SAMPLED_REQUESTS
    stages_s = np.zeros((2, count))
    for backend, miss_ratio in zip(backends.values(), misses, strict=True):
        keys = draws.binomial(draws.geometric(1 / backend["batch"], count), miss_ratio)
        keys *= draws.random(count) < backend["requests"]
        luck = 1 + backend["variation"] * (draws.standard_exponential(count) - 1)
        work_s = (keys > 0) * (backend["load_time"] + backend["key_time"] * keys) * luck
        busy = rate_per_s * work_s.mean()
        cold = rate_per_s * backend["requests"] * (backend["load_time"] + backend["key_time"] * backend["batch"])
        backend["workers"] = math.ceil(
            max(busy / rng.uniform(0.1, 0.4), busy + 2 * math.sqrt(busy), _COLD_SHARE * cold, 2)
        )
        stages_s[backend["stage"] - 1] = np.maximum(stages_s[backend["stage"] - 1], work_s)
    # A minute's P99 varies, and the more so the fewer requests it has.
    return float(np.percentile(stages_s.sum(axis=0), 99 + min(3 / math.sqrt(rate_per_s), 0.7)))


def _trouble(rng: random.Random, trouble: str, backends: list[str]) -> _Table:
    start_s, victims = WARMUP_S + rng.randint(60, 300), rng.sample(backends, 2)

    def spike(backend: str, start_s: int, ramp_s: int, hold_s: int) -> _Table:
        times = {"start": start_s, "ramp": ramp_s, "hold": hold_s, "recover": min(ramp_s, 30)}
        return {"backend": backend, "capacity": rng.uniform(0.1, 0.4)} | times

    match trouble:
        case "sudden":
            return {"spikes": [spike(victims[0], start_s, 0, rng.randint(60, 360))]}
        case "gradual":
            return {"spikes": [spike(victims[0], start_s, rng.randint(120, 400), rng.randint(60, 300))]}
        case "repeated":
            starts_s = range(start_s, start_s + 900, 300)
            return {"spikes": [spike(rng.choice(victims), at_s, 20, rng.randint(40, 120)) for at_s in starts_s]}
        case "simultaneous":
            return {"spikes": [spike(name, start_s, rng.randint(20, 90), 240) for name in victims]}
        case "surge":
            return {"surges": [{"start": start_s, "hold": rng.randint(120, 360), "factor": rng.uniform(2, 4)}]}
    return {}
