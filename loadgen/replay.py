"""Replay a trace in a scenario, which supplies what a trace lacks: arrival times, backends' queues, and spikes.

The trace's backends keep their names and take the places of the scenario's, busiest for busiest. Any that are left
over get a queue like that of the scenario's quietest backend, and no spikes.
"""

import os
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from hashlib import blake2b
from itertools import islice

import numpy as np
from msgspec.structs import replace

from loadgen.scaling import changed, with_duration
from loadgen.scenario import Scenario
from loadgen.stream import Batch, Chunk, Op, Request, Stages, Workload, arrivals
from loadgen.trace import read_trace
from robinhood._config.names import MAX_BACKENDS
from robinhood._config.schema import MIN_INTERVAL_S
from robinhood._errors import ConfigError, InputError
from robinhood._units import format_size

# The default memory of an app server, as a share of the bytes in the trace's distinct cacheable keys.
FOOTPRINT_SHARE = 0.1

_READ = Op.READ.value
_CHUNK_REQUESTS = 1024
# The footprint is exact up to this many keys, and estimated from a sample of that size beyond.
_MAX_SAMPLED_KEYS = 200_000


class Replay(Workload):
    """Reads the trace once when it is made, so that a bad line is reported before anything runs.

    With `whole`, the scenario's timeline is stretched or squeezed so that the trace plays exactly once. Otherwise the
    timeline stands, and the trace is cut short or repeated to fill it. Without `memory_bytes`, the budget is
    `FOOTPRINT_SHARE` of the footprint of what is played, but at least `floor_bytes` for each backend.
    """

    def __init__(
        self,
        scenario: Scenario,
        path: str | os.PathLike[str],
        *,
        whole: bool = False,
        memory_bytes: int | None = None,
        floor_bytes: int = 1024,
    ) -> None:
        if scenario.sites:
            raise ConfigError(f"{scenario.name}: a scenario with [sites] names its own backends, so it takes no trace")
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            raise InputError(f"{path}: a trace is read more than once, so it must be a file and not a pipe")
        self.path, self._whole, self._floor_bytes = path, whole, floor_bytes
        survey = _Survey(path, None if whole else round(scenario.expected_requests()))
        self.requests_in_file, self.footprint_bytes = survey.requests, survey.footprint_bytes
        ranked = sorted(scenario.backends, key=lambda name: -scenario.backends[name].queries_per_request)
        # For each of the trace's backends, the scenario's backend whose settings it takes.
        self.places = {name: ranked[min(rank, len(ranked) - 1)] for rank, name in enumerate(survey.backends)}
        heirs = dict(zip(ranked, survey.backends, strict=False))
        if whole:
            duration_s = scenario.duration_s * survey.requests / scenario.expected_requests()
            scenario = with_duration(scenario, max(duration_s, MIN_INTERVAL_S))
        self.scenario = changed(
            scenario,
            memory_bytes=memory_bytes
            or max(round(FOOTPRINT_SHARE * self.footprint_bytes), floor_bytes * len(self.places)),
            backends={
                name: replace(scenario.backends[place], memory_bytes=None) for name, place in self.places.items()
            },
            spikes=[replace(s, backend=heirs[s.backend]) for s in scenario.spikes if s.backend in heirs],
            walks=[replace(w, backend=heirs[w.backend]) for w in scenario.walks if w.backend in heirs],
        )

    def memory_note(self) -> str:
        """How the budget compares with the footprint, for a report."""
        note = (
            f"The requests that were played touch {format_size(self.footprint_bytes)}. Without --memory the budget is "
            f"{FOOTPRINT_SHARE:.0%} of that, but at least {format_size(self._floor_bytes)} for each backend."
        )
        if (memory_bytes := self.scenario.memory_bytes) >= self.footprint_bytes:
            note += f" All of it fits in {format_size(memory_bytes)}, which leaves a policy little to improve."
        return note

    def requests(self, seed: int) -> Iterator[Request]:
        # Timing comes second, so that no arrival is drawn past the end of a whole trace.
        for stages, (arrival_s, server) in zip(self._lines(), self._timing(seed), strict=False):
            yield Request(arrival_s, server, stages)

    def chunks(self, seed: int) -> Iterator[Chunk]:
        requests = self.requests(seed)
        while some := list(islice(requests, _CHUNK_REQUESTS)):
            yield self._chunk(some)

    def _lines(self) -> Iterator[Stages]:
        yield from read_trace(self.path)
        while not self._whole:
            yield from read_trace(self.path)

    def _timing(self, seed: int) -> Iterator[tuple[float, int]]:
        stretch = 1.0
        if self._whole:
            # Poisson arrivals, given that their number is exactly the trace's.
            blocks, last = divmod(self.requests_in_file, _CHUNK_REQUESTS)
            times_s, _ = next(islice(arrivals(self.scenario, seed, _CHUNK_REQUESTS), blocks, None))
            stretch = self.scenario.duration_s / times_s[last]
        for times_s, servers in arrivals(self.scenario, seed, _CHUNK_REQUESTS):
            for arrival_s, server in zip((times_s * stretch).tolist(), servers.tolist(), strict=True):
                if arrival_s >= self.scenario.duration_s:
                    return
                yield arrival_s, server

    def _chunk(self, requests: list[Request]) -> Chunk:
        positions = {name: position for position, name in enumerate(self.scenario.backends)}
        first_batch, batches = [0], []
        keys: list[int] = []
        sizes_bytes: list[int] = []
        ops: list[int] = []
        for request in requests:
            for number, stage in enumerate(request.stages):
                for name, batch in stage.items():
                    batches.append((positions[name], number, len(keys), len(batch.keys)))
                    keys += _hashes(name, batch.keys)
                    sizes_bytes += batch.sizes_bytes
                    ops += batch.ops
            if not request.stages:
                batches.append((0, 0, len(keys), 0))
            first_batch.append(len(batches))
        backend, stages, first_query, queries = np.array(batches, np.int64).reshape(-1, 4).T.copy()
        return Chunk(
            np.array([request.arrival_s for request in requests]),
            np.array([request.app_server for request in requests]),
            np.array(first_batch),
            backend,
            stages,
            first_query,
            queries,
            np.array(keys, np.uint64),
            np.array(sizes_bytes, np.int32),
            np.array(ops, np.uint8),
        )


class _Survey:
    """A trace's length, its backends from the busiest down, and the footprint of its first `played` requests."""

    def __init__(self, path: str | os.PathLike[str], played: int | None) -> None:
        self.requests = 0
        self._sampled: dict[int, int] = {}
        self._below = 2**64
        queries: Counter[str] = Counter()
        for stages in read_trace(path):
            self.requests += 1
            for name, batch in (item for stage in stages for item in stage.items()):
                queries[name] += len(batch.keys)
                if played is None or self.requests <= played:
                    self._sample(name, batch)
            if len(queries) > MAX_BACKENDS:
                raise InputError(f"{path}: names more than the limit of {MAX_BACKENDS:,} backends")
        if not queries:
            raise InputError(f"{path}: the trace has no queries")
        self.backends = [name for name, _ in queries.most_common()]
        self.footprint_bytes = sum(self._sampled.values()) * 2**64 // self._below

    def _sample(self, backend: str, batch: Batch) -> None:
        for key, size_bytes, op in zip(_hashes(backend, batch.keys), batch.sizes_bytes, batch.ops, strict=True):
            if op == _READ and key < self._below:
                self._sampled[key] = size_bytes
        while len(self._sampled) > _MAX_SAMPLED_KEYS:
            self._below //= 2
            self._sampled = {key: size for key, size in self._sampled.items() if key < self._below}


def _hashes(backend: str, keys: list[str]) -> list[int]:
    return [_hash(backend, key) for key in keys]


@lru_cache(maxsize=2**16)
def _hash(backend: str, key: str) -> int:
    return int.from_bytes(blake2b(f"{backend}\n{key}".encode(), digest_size=8).digest())
