"""Generate a scenario's requests, a chunk at a time, with NumPy."""

import math
import zlib
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from loadgen.request_types import fit_request_types
from loadgen.scenario import MAX_OBJECT_BYTES, Backend, Scenario
from loadgen.stream import Chunk, Op, Workload, arrivals

_CHUNK_QUERIES = 250_000
_MAX_CHUNK_REQUESTS = 8192
# Batch sizes are geometric, up to this many times their mean.
_MAX_BATCH_RATIO = 10
_SIZE_BITS = 10
_RANK_BITS = 37
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

_Queries = tuple[NDArray[np.uint64], NDArray[np.int32], NDArray[np.uint8]]


class Generated(Workload):
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        backends = list(scenario.backends.values())
        self.types = fit_request_types(backends, scenario.request_types)
        self._keys = [_Keys(name, backend) for name, backend in scenario.backends.items()]
        self._stages = np.array([backend.stage for backend in backends])
        self._batch_means = np.array([backend.batch for backend in backends])
        # The backends of every type, one type after another, each in order of stage.
        by_stage = np.argsort(self._stages, kind="stable")
        self._members = by_stage[np.nonzero(self.types.uses[:, by_stage])[1]]
        self._fan_outs = self.types.uses.sum(axis=1)

    def chunks(self, seed: int) -> Iterator[Chunk]:
        rng = np.random.default_rng([seed, 2])
        queries_per_request = self.types.shares @ self.types.uses @ self._batch_means
        at_once = min(math.ceil(_CHUNK_QUERIES / queries_per_request), _MAX_CHUNK_REQUESTS)
        for times_s, servers in arrivals(self.scenario, seed, at_once):
            if inside := np.searchsorted(times_s, self.scenario.duration_s):
                yield self._chunk(rng, times_s[:inside], servers[:inside])
            if inside < at_once:
                return

    def _chunk(self, rng: np.random.Generator, times_s: NDArray[np.float64], servers: NDArray[np.int64]) -> Chunk:
        types = rng.permutation(
            np.repeat(np.arange(len(self._fan_outs)), rng.multinomial(len(times_s), self.types.shares))
        )
        fan_outs = self._fan_outs[types]
        first_batch = np.concatenate([[0], np.cumsum(fan_outs)])
        first_member = np.cumsum(self._fan_outs) - self._fan_outs
        backend = self._members[
            np.arange(first_batch[-1]) + np.repeat(first_member[types] - first_batch[:-1], fan_outs)
        ]
        queries = self._batch_sizes(rng, backend)

        # Queries are laid out backend by backend, so that each backend draws all its keys at once.
        order = np.argsort(backend.astype(np.int16), kind="stable")
        first_query = np.empty_like(queries)
        first_query[order] = np.cumsum(queries[order]) - queries[order]
        batch_times_s = np.repeat(times_s, fan_outs)
        groups = np.split(order, np.cumsum(np.bincount(backend, minlength=len(self._keys)))[:-1])
        drawn = [
            keys.draw(rng, batch_times_s[batches], queries[batches])
            for keys, batches in zip(self._keys, groups, strict=True)
            if len(batches)
        ]
        key, size_bytes, op = (np.concatenate(column) for column in zip(*drawn, strict=True))
        return Chunk(
            times_s, servers, first_batch, backend, self._stages[backend], first_query, queries, key, size_bytes, op
        )

    def _batch_sizes(self, rng: np.random.Generator, backend: NDArray[np.int64]) -> NDArray[np.int64]:
        with np.errstate(divide="ignore"):
            scales = -1 / np.log1p(-1 / self._batch_means)
        extra = rng.standard_exponential(len(backend)) * scales[backend]
        sizes: NDArray[np.float64] = np.minimum(1 + extra, _MAX_BATCH_RATIO * self._batch_means[backend])
        return sizes.astype(np.int64)


class _Keys:
    """One backend's keys. A key's size depends on nothing but the key."""

    def __init__(self, name: str, backend: Backend) -> None:
        self._backend = backend
        self._salt = np.uint64(zlib.crc32(name.encode()) * int(_GOLDEN) % 2**64)
        normal = np.array([NormalDist().inv_cdf((step + 0.5) / 2**_SIZE_BITS) for step in range(2**_SIZE_BITS)])
        sizes = np.exp(backend.size_spread * normal)
        self._sizes = np.rint(sizes * backend.size_bytes / sizes.mean()).clip(1, MAX_OBJECT_BYTES).astype(np.int32)

    def draw(self, rng: np.random.Generator, times_s: NDArray[np.float64], batches: NDArray[np.int64]) -> _Queries:
        """The queries of batches of the given sizes, sent at the given times."""
        backend, count = self._backend, int(batches.sum())
        key = self._ranks(rng.random(count))
        if backend.drift_s:
            # Each rank changes hands at its own moment in the period.
            phase = (key.astype(np.uint32) * np.uint32(_GOLDEN >> np.uint64(32))).astype(np.int64)
            periods = np.repeat((times_s / backend.drift_s * 2**32).astype(np.int64), batches)
            key += (periods + phase) >> 32 << _RANK_BITS
        op = np.full(count, Op.READ, np.uint8)
        if special := backend.one_hit + backend.writes + backend.uncacheable:
            chosen = rng.choice(count, rng.binomial(count, min(special, 1)), replace=False)
            kind = rng.random(len(chosen)) * special
            op[chosen[kind < backend.writes + backend.uncacheable]] = Op.UNCACHED
            op[chosen[kind < backend.writes]] = Op.WRITE
            once = chosen[op[chosen] == Op.READ]
            key[once] = rng.integers(-(2**63), 0, len(once))
        hashed = self._mix(key.view(np.uint64))
        return hashed, self._sizes.take((hashed >> np.uint64(64 - _SIZE_BITS)).view(np.int64)), op

    def _ranks(self, uniform: NDArray[np.float64]) -> NDArray[np.int64]:
        """Rank i gets the area under x**-zipf from i - 1/2 to i + 1/2, which needs no table however many keys."""
        # The formula has a removable singularity at 1.
        power = 1 - self._backend.zipf if abs(1 - self._backend.zipf) > 1e-4 else 1e-4
        low, high = 0.5**power, (self._backend.keys + 0.5) ** power
        ranks: NDArray[np.float64] = np.exp(np.log(low + uniform * (high - low)) / power)
        return np.rint(ranks, out=ranks).astype(np.int64)

    def _mix(self, key: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """Scramble in place. Every step can be undone, so different keys stay different."""
        key += self._salt
        key *= _GOLDEN
        key ^= key >> np.uint64(32)
        key *= _GOLDEN
        return key
