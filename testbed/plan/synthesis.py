"""A full stream of requests from a recording's two samples, one of the requests and one of the keys.

Requests are drawn from the sampled shapes. Their keys come, in order, from several copies of the sampled lookups, each
copy with keys of its own.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from loadgen.scenario import MAX_OBJECT_BYTES, Scenario
from loadgen.stream import Chunk, Op
from robinhood._wire.reports import Traffic
from testbed.arrays import Array, scramble
from testbed.plan.accesses import Accesses
from testbed.plan.shapes import Shapes

_CHUNK_REQUESTS = 4096
# Copies run out of step by up to this share of the stream, so that a batch is not made of one lookup's copies.
_MAX_LAG = 0.02
_UNKNOWN_SIZE_BYTES = 100


def synthesise(
    scenario: Scenario,
    shapes: Shapes,
    requests: int,
    accesses: Mapping[str, Accesses],
    traffic: Mapping[str, Traffic],
    copies: int,
    seed: int,
) -> Iterator[Chunk]:
    """Twice `requests`, since the accesses hold the recording twice."""
    rng = np.random.default_rng(seed)
    chosen = rng.choice(len(shapes.requests), 2 * requests, p=shapes.weights)
    arrival_s = np.sort(rng.uniform(0, scenario.duration_s, len(chosen)))
    first_batch, (stage, backend, queries, cached) = _batches(shapes, chosen, list(scenario.backends))
    first_query = np.concatenate([[0], np.cumsum(queries)])

    op = np.repeat(np.where(cached, Op.READ, Op.UNCACHED), queries).astype(np.uint8)
    key, size_bytes = np.zeros(len(op), np.uint64), np.zeros(len(op), np.int32)
    reads_of = np.repeat(np.where(cached, backend, -1).astype(np.int16), queries)
    for number, name in enumerate(scenario.backends):
        reads = np.flatnonzero(reads_of == number)
        if name in accesses:
            keys, size_bytes[reads] = _copied_keys(accesses[name], copies, len(reads), rng)
        else:
            # None of its keys was sampled, so it misses as often as it did, at any size.
            misses = rng.random(len(reads)) >= (traffic.get(name, Traffic()).hit_ratio or 0)
            keys, size_bytes[reads] = (np.arange(len(reads)) * misses).astype(np.uint64), _UNKNOWN_SIZE_BYTES
        key[reads] = scramble(keys ^ scramble(np.array([number])))

    for first in range(0, len(chosen), _CHUNK_REQUESTS):
        times_s, firsts = arrival_s[first : first + _CHUNK_REQUESTS], first_batch[first : first + _CHUNK_REQUESTS + 1]
        rows, keyed = slice(firsts[0], firsts[-1]), slice(first_query[firsts[0]], first_query[firsts[-1]])
        yield Chunk(
            times_s,
            np.zeros(len(times_s), np.int64),
            firsts - rows.start,
            backend[rows],
            stage[rows],
            first_query[rows] - keyed.start,
            queries[rows],
            key[keyed],
            size_bytes[keyed],
            op[keyed],
        )


def _batches(shapes: Shapes, chosen: Array, names: list[str]) -> tuple[Array, Array]:
    """Where each chosen request's batches begin, and the batches' stages, backends, sizes and cacheability."""
    numbers = {name: number for number, name in enumerate(names)}
    # The simulator wants at least one batch in a request, if only an empty one.
    tables = [
        [(c.stage, numbers[c.backend], c.keys, c.cached) for c in calls] or [(0, 0, 0, False)]
        for calls in shapes.requests
    ]
    lengths = np.array([len(table) for table in tables])
    first_batch = np.concatenate([[0], np.cumsum(lengths[chosen])])
    offsets = (np.cumsum(lengths) - lengths)[chosen] - first_batch[:-1]
    rows = np.arange(first_batch[-1]) + np.repeat(offsets, lengths[chosen])
    return first_batch, np.array([row for table in tables for row in table], np.int64).T.take(rows, axis=1)


def _copied_keys(accesses: Accesses, copies: int, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Exactly `count` keys, with their sizes.

    A sample has too many or too few lookups mostly because of which popular keys fell in it. So the surest hits are
    dropped, or hits on one extra key are added, which leaves the number of misses as it was.
    """
    # A lookup that must miss gets a key that the cache has never seen, which the lookups after it then use.
    by_key, versions = np.argsort(accesses.key, kind="stable"), np.empty(len(accesses.key), np.int64)
    versions[by_key] = np.cumsum((accesses.must_miss | (accesses.previous < 0))[by_key])
    kept = np.sort(np.argsort(accesses.needed_bytes, kind="stable")[max(len(versions) - count // copies, 0) :])
    extra = count - copies * len(kept)
    keys = np.concatenate([(versions[kept] * copies + np.arange(copies)[:, None]).ravel(), np.zeros(extra, np.int64)])
    sizes = np.concatenate([np.tile(accesses.size_bytes[kept], copies), np.full(extra, _UNKNOWN_SIZE_BYTES)])
    positions = np.arange(len(kept)) / max(len(kept), 1) + rng.uniform(0, _MAX_LAG, (copies, 1))
    order = np.argsort(np.concatenate([positions.ravel(), rng.random(extra)]), kind="stable")
    return keys[order].astype(np.uint64), sizes[order].clip(max=MAX_OBJECT_BYTES)
