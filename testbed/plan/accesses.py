"""One app server's lookups in one backend, for a sample of the keys."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loadgen.scenario import Scenario
from loadgen.stream import Chunk, Op
from testbed.arrays import Array, scramble
from testbed.simulator.compiled import kernel

MAX_SAMPLED_KEYS = 16_384
# Only the start of a longer workload is looked at.
MAX_LOOKUPS = 12_000_000

_QUERY = np.dtype([("key", "u8"), ("time_s", "f8"), ("size_bytes", "i4"), ("backend", "i2"), ("op", "u1")], align=True)


@dataclass(frozen=True)
class Accesses:
    # Uniform hashes. Those below `rate` times 2**64 are in the sample, with every one of their lookups.
    key: Array
    size_bytes: Array
    time_s: Array
    # Misses in a cache of any size: the key is new, has expired, or was written.
    must_miss: Array
    rate: float
    # How many lookups of all keys the counted ones stand for. Those before `first_counted` only warm the cache.
    lookups: int
    first_counted: int = 0

    @cached_property
    def previous(self) -> Array:
        return previous_uses(self.key)

    @cached_property
    def needed_bytes(self) -> Array:
        """The smallest LRU cache in which each lookup hits; infinity if there is none."""
        others = bytes_between(self.previous, self.size_bytes)
        return np.where(self.must_miss | (self.previous < 0), math.inf, others / self.rate + self.size_bytes)

    @property
    def keys(self) -> float:
        """An estimate of the distinct keys, sampled or not."""
        return int(np.count_nonzero(self.previous < 0)) / self.rate

    @property
    def footprint_bytes(self) -> int:
        return round(int(self.size_bytes[self.previous < 0].sum()) / self.rate)


def previous_uses(key: Array) -> Array:
    """For each access, the position of the one before it with the same key, or -1."""
    order = np.argsort(key, kind="stable")
    again = key[order[1:]] == key[order[:-1]]
    previous = np.full(len(key), -1)
    previous[order[1:][again]] = order[:-1][again]
    return previous


def bytes_between(previous: Array, size_bytes: Array) -> Array:
    """The size of the other keys that were used since each key's last use: its LRU stack distance."""
    between = np.zeros(len(previous), np.int64)
    _stack_distances(previous, size_bytes, np.zeros(len(previous) + 1, np.int64), between)
    return between


@kernel
def _stack_distances(previous: Array, size_bytes: Array, tree: Array, between: Array) -> None:
    """`tree` is a Fenwick tree, which holds each key's size at the position of its latest use."""
    count, total = len(previous), 0
    for now in range(count):
        last = previous[now]
        if last >= 0:
            between[now], node = total, last + 1
            while node:
                between[now] -= tree[node]
                node &= node - 1
            total -= size_bytes[last]
            node = last + 1
            while node <= count:
                tree[node] -= size_bytes[last]
                node += node & -node
        total += size_bytes[now]
        node = now + 1
        while node <= count:
            tree[node] += size_bytes[now]
            node += node & -node


def sample_accesses(
    scenario: Scenario, chunks: Iterable[Chunk], max_keys: int = MAX_SAMPLED_KEYS
) -> dict[str, Accesses]:
    """The first app server's lookups, in the backends that have any. Small backends are taken whole."""
    parts: list[list[Array]] = [[] for _ in scenario.backends]
    taken = 0
    for chunk in chunks:
        queries = _first_servers_queries(chunk)
        order = np.argsort(queries["backend"], kind="stable")
        stops = np.cumsum(np.bincount(queries["backend"], minlength=len(parts)))
        for part, rows in zip(parts, np.split(queries.take(order), stops[:-1]), strict=True):
            part.append(rows)
        if (taken := taken + len(queries)) >= MAX_LOOKUPS:
            break
    samples = {}
    for (name, backend), part in zip(scenario.backends.items(), parts, strict=True):
        queries = np.concatenate([np.empty(0, _QUERY), *part])
        part.clear()
        if np.any(queries["op"] == Op.READ):
            samples[name] = _sample(queries, backend.ttl_s or math.inf, max_keys)
    return samples


def _first_servers_queries(chunk: Chunk) -> Array:
    """In order of time. Every app server's writes are among them, since they invalidate everywhere."""
    request = np.repeat(np.arange(len(chunk.arrival_s)), np.diff(chunk.first_batch))
    batch = np.repeat(np.arange(len(request)), chunk.queries)
    query = np.arange(len(batch)) + (chunk.first_query - np.cumsum(chunk.queries) + chunk.queries)[batch]
    op = chunk.op[query]
    wanted = (op == Op.WRITE) | ((op == Op.READ) & (chunk.app_server[request] == 0)[batch])
    batch, query = batch[wanted], query[wanted]
    rows = np.empty(len(query), _QUERY)
    # A generated key's size follows from its top bits, which must not decide whether it is sampled.
    rows["key"], rows["size_bytes"], rows["op"] = scramble(chunk.key[query]), chunk.size_bytes[query], op[wanted]
    rows["time_s"], rows["backend"] = chunk.arrival_s[request[batch]], chunk.backend[batch]
    return rows


def _sample(queries: Array, ttl_s: float, max_keys: int) -> Accesses:
    read_keys = np.sort(queries["key"][queries["op"] == Op.READ])
    distinct = read_keys[np.append(True, read_keys[1:] != read_keys[:-1])]
    rate = 1.0
    if len(distinct) > max_keys:
        rate, queries = int(distinct[max_keys]) / 2**64, queries[queries["key"] < distinct[max_keys]]
    is_read = queries["op"] == Op.READ
    previous, loaded_s = previous_uses(queries["key"]), np.where(is_read, queries["time_s"], -math.inf)
    must_miss = np.zeros(len(queries), bool)
    _find_expiries(previous, loaded_s, ttl_s, must_miss)
    key, size_bytes, time_s = (queries[column][is_read] for column in ("key", "size_bytes", "time_s"))
    return Accesses(key, size_bytes.astype(np.int64), time_s, must_miss[is_read], rate, len(read_keys))


@kernel
def _find_expiries(previous: Array, loaded_s: Array, ttl_s: float, must_miss: Array) -> None:
    """`loaded_s` starts as each read's own time, or minus infinity for a write, and ends as the time of its load."""
    for now in range(len(previous)):
        if loaded_s[now] > -math.inf:
            must_miss[now] = previous[now] < 0 or loaded_s[now] - loaded_s[previous[now]] >= ttl_s
            if not must_miss[now]:
                loaded_s[now] = loaded_s[previous[now]]
