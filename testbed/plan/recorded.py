"""A model of a running service, from a file of `robinhood record`.

A recording is short and starts in the middle of the service's life, so it is played twice, first to warm the cache.
A key whose first lookup missed is new both times. That understates what more memory would do, and never overstates it.
"""

import math
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np

from loadgen.scaling import changed
from loadgen.scenario import Scenario, from_table
from robinhood._config.names import CENTRAL
from robinhood._config.schema import MIN_INTERVAL_S
from robinhood._errors import InputError
from robinhood._units import MB
from robinhood._wire.recording import Header, read_recording
from robinhood._wire.reports import Timeline, Traffic, merge_traffic
from testbed.arrays import Array
from testbed.plan.accesses import Accesses, bytes_between, previous_uses
from testbed.plan.shapes import Shapes, load_model
from testbed.plan.subject import Stored, Subject
from testbed.plan.synthesis import synthesise

MAX_ACCESSES = 10_000_000
MAX_TIMELINES = 50_000
MAX_SIMULATED_QUERIES = 10_000_000
MIN_DURATION_S = 1.0

# A recording says nothing of a backend's capacity, so none of them queues.
_WORKERS = 1000
_CONTROL_ROUNDS = 100
# With fewer sampled keys, a curve is off by several points.
_FEW_KEYS = 500
# Without an SLO, the plan looks for the least memory that keeps about today's P99.
_SLO_OVER_P99 = 1.1


class _Recording:
    def __init__(self, path: Path) -> None:
        self.header, batches = read_recording(path)
        self.timelines: list[Timeline] = []
        self.traffic: dict[str, Traffic] = {}
        self.latencies_us = array("d")
        self.keys: dict[str, array[int]] = defaultdict(lambda: array("Q"))
        # Time, size and hit of each access, one after another.
        self.details: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self.start_us, end_us, accesses = self.header.start_unix_us or math.inf, 0, 0
        for batch in batches:
            self.start_us, end_us = min(self.start_us, batch.unix_us), max(end_us, batch.unix_us)
            self.traffic = merge_traffic([self.traffic, batch.traffic])
            self.latencies_us.extend(batch.latencies_us)
            sampled = (timeline for timeline in batch.timelines if timeline.reason == "sampled")
            self.timelines += sampled if len(self.timelines) < MAX_TIMELINES else ()
            for access in batch.accesses:
                self.keys[access.backend].append(access.key_hash % 2**64)
                self.details[access.backend].extend((access.unix_us, max(access.size_bytes, 0), access.hit))
            if (accesses := accesses + len(batch.accesses)) > MAX_ACCESSES:
                raise InputError(f"{path}: over the limit of {MAX_ACCESSES:,} lookups; record fewer of the keys")
        self.duration_s = (end_us - self.start_us) / 1e6
        if not accesses or not self.header.key_rate:
            raise InputError(f"{path}: holds no lookups; record for longer, or a larger share of the keys")
        if self.duration_s < MIN_DURATION_S:
            raise InputError(f"{path}: covers under {MIN_DURATION_S:g} second; record for longer")

    def lookups(self, backend: str) -> int:
        traffic = self.traffic.get(backend, Traffic())
        return traffic.hits + traffic.misses or round(len(self.keys.get(backend, ())) / self.header.key_rate)


def from_recording(path: Path, slo_s: float | None, seed: int) -> Subject:
    recording = _Recording(path)
    if CENTRAL not in recording.keys and recording.lookups(CENTRAL):
        raise InputError(f"{path}: was recorded with a central cache, but a plan takes every local miss for a load")
    header, notes = recording.header, list[str]()
    accesses = {name: _accesses(recording, name) for name in recording.keys}
    lookups = {name: count for name in {**recording.traffic, **accesses} if (count := recording.lookups(name))}
    if recording.timelines:
        shapes = Shapes.of_timelines(recording.timelines)
        requests = len(recording.latencies_us) or round(len(recording.timelines) / (header.timeline_rate or 1))
    else:
        shapes, requests = Shapes.of_single_lookups(lookups), sum(lookups.values())
        notes.append("The recording has no sampled request, so each lookup counts as a request of its own.")

    # The sampled keys are copied until they stand for all keys, or for as many as can be simulated.
    room = MAX_SIMULATED_QUERIES / (2 * requests * shapes.mean_queries or 1)
    copies = max(math.floor(min(1, room) / header.key_rate + 1e-9), 1)
    scale = 1 / (copies * header.key_rate)

    p99_ms = float(np.percentile(recording.latencies_us, 99)) / 1000 if recording.latencies_us else 0.0
    if not (slo_s or header.slo_ms):
        if not p99_ms:
            raise InputError(f"{path}: the recorded service has no SLO; give one with --slo")
        notes.append("There is no SLO, so the target is a tenth above the recorded P99. Give one with --slo.")
    slo_s = slo_s or float(f"{header.slo_ms or _SLO_OVER_P99 * p99_ms:.4g}") / 1000
    simulated_requests = max(round(requests / scale), 1)
    names = list(dict.fromkeys([*shapes.backends, *lookups]))
    scenario = _scenario(recording, names, simulated_requests, shapes.own_time_s, slo_s)
    if header.eviction == "lru":
        scenario = changed(scenario, eviction="lru")
    chunks = synthesise(scenario, shapes, simulated_requests, accesses, recording.traffic, copies, seed)
    observed = (header.policy, header.memory_bytes, p99_ms) if recording.timelines and p99_ms else None
    notes += _cautions(accesses)
    workload = Stored(scenario, chunks)
    return Subject(path.name, "recording", workload, accesses, header.store, header.interval_s, scale, observed, notes)


def _accesses(recording: _Recording, backend: str) -> Accesses:
    unix_us, size_bytes, hit = np.frombuffer(recording.details[backend]).reshape(-1, 3).T
    order = np.argsort(unix_us, kind="stable")
    key, missed = np.frombuffer(recording.keys[backend], np.uint64)[order], hit[order] == 0
    time_s = ((unix_us[order] - recording.start_us) / 1e6).clip(0, recording.duration_s)
    size_bytes, previous = _known_sizes(key, size_bytes[order]), previous_uses(key)
    # A key that missed although it had been used too recently to be evicted had expired or been invalidated.
    recent = bytes_between(previous, size_bytes) / recording.header.key_rate < _safe_bytes(recording.header, backend)
    must_miss = missed & ((previous < 0) | recent)
    return Accesses(
        np.tile(key, 2),
        np.tile(size_bytes, 2),
        np.concatenate([time_s, time_s + recording.duration_s]),
        np.tile(must_miss, 2),
        recording.header.key_rate,
        recording.lookups(backend),
        first_counted=len(key),
    )


def _known_sizes(key: Array, size_bytes: Array) -> Array:
    """A lookup that stored nothing has no size. It takes that of its key at another time, or the typical one."""
    _, number = np.unique(key, return_inverse=True)
    largest = np.zeros(number.max() + 1)
    np.maximum.at(largest, number, size_bytes)
    largest[largest == 0] = np.median(largest[largest > 0]) if largest.any() else 1
    return np.where(size_bytes > 0, size_bytes, largest[number]).astype(np.int64)


def _safe_bytes(header: Header, backend: str) -> float:
    """How much of a backend's other data can surely be used before an entry is evicted."""
    limit_bytes = header.limits.get(backend, header.memory_bytes / max(len(header.limits), 1))
    sharers = max(sum(header.limits.values()) / (header.memory_bytes or math.inf), 1)
    # S3-FIFO and its kin may drop a new entry after a tenth of the cache. Overheads take up to half of any.
    return limit_bytes / sharers * (0.05 if header.store in ("memory", "shm") and header.eviction != "lru" else 0.3)


def _scenario(recording: _Recording, names: list[str], requests: int, own_time_s: float, slo_s: float) -> Scenario:
    header, once_s = recording.header, recording.duration_s
    window_s = min(once_s / 4, 60.0)
    table = {
        "name": header.app,
        "rate": min(requests / once_s, 1e6),
        "duration": 2 * once_s,
        # Keys that only seem new, because the recording had just begun, bunch in its first half.
        "warmup": 1.5 * once_s + window_s,
        "window": window_s,
        # Rounds come faster than they really do, so that the partitions have settled by the second time through.
        "interval": max(once_s / _CONTROL_ROUNDS, MIN_INTERVAL_S),
        "memory": header.memory_bytes or MB,
        "slo": slo_s,
        "hit_time": own_time_s,
        "backends": {
            name: {"workers": _WORKERS, **load_model(name, recording.timelines, recording.traffic.get(name, Traffic()))}
            for name in names
        },
    }
    return from_table(table, "the model of the recording")


def _cautions(accesses: dict[str, Accesses]) -> list[str]:
    cautions = ["Backends are taken to answer as fast as they were recorded, however many misses they are sent."]
    new = sum(np.count_nonzero(each.must_miss & (each.previous < 0)) / each.rate for each in accesses.values())
    if (share := new / sum(each.lookups for each in accesses.values())) > 0.01:
        cautions.append(
            f"{min(share, 1):.0%} of the lookups missed on a key that the recording had not seen before. They count as"
            " misses at any size, so more memory may do better than is shown. A longer recording would tell."
        )
    if few := [name for name, each in accesses.items() if each.rate < 1 and each.keys * each.rate < _FEW_KEYS]:
        cautions.append(
            f"Few keys were sampled for {', '.join(few)}, so those curves are rough. Record a larger share."
        )
    return cautions
