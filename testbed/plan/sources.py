"""Tell a scenario from a trace and from a recording, and make a subject of it."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from loadgen.replay import Replay
from loadgen.scaling import changed, scaled
from loadgen.scenario import Scenario
from loadgen.stream import Chunk
from loadgen.workload import Generated
from robinhood._errors import ConfigError, InputError
from robinhood._textfile import read_chunks
from robinhood._wire.recording import is_recording
from testbed.plan.accesses import sample_accesses
from testbed.plan.recorded import from_recording
from testbed.plan.subject import Stored, Subject
from testbed.scenarios import find_scenario

# A plan takes some twenty simulations. A longer scenario is scaled down to this, and a longer trace is refused.
MAX_QUERIES = 50_000_000
DEFAULT_TRACE_SCENARIO = "demo"

_HEAD_CHARS = 2**20
_SPAN_KEYS = ('"traceId"', '"traceID"', '"resourceSpans"')


def load_subject(source: str, scenario: str | None, store: str | None, slo_s: float | None, seed: int) -> Subject:
    """`scenario` supplies a trace's queues and timing. `store` and `slo_s` override the source's."""
    kind = _kind(source)
    if scenario is not None and kind != "trace":
        raise ConfigError(f"--scenario goes with a request trace, and {source} is a {kind}")
    if kind == "recording":
        subject = from_recording(Path(source), slo_s, seed)
    elif kind == "trace":
        subject = _from_trace(Path(source), _plannable(scenario or DEFAULT_TRACE_SCENARIO), seed)
    else:
        subject = _from_scenario(_plannable(source), seed)
    if not subject.accesses:
        raise InputError(f"{source}: no query is cacheable, so memory buys nothing")
    subject.store = store or subject.store
    backends = subject.workload.scenario.backends
    if subject.kind != "scenario":
        # The configuration will not have these settings, so the plan must do without them.
        backends = {
            name: structs.replace(b, stale_if_slow_s=0.0, stale_while_revalidate_s=0.0) for name, b in backends.items()
        }
    subject.workload.scenario = changed(
        subject.workload.scenario,
        backends=backends,
        # The simulator has no model of Redis, which like the embedded store has no pages or size classes.
        store=subject.store if subject.store in ("memcached", "shm") else "memory",
        eviction="lru" if subject.store == "redis" else subject.workload.scenario.eviction,
        slo_s=slo_s or subject.workload.scenario.slo_s,
        tell_slo=True,
    )
    return subject


def _plannable(source: str) -> Scenario:
    scenario = find_scenario(source)
    if scenario.central:
        raise ConfigError(
            f"{scenario.name}: a plan takes every local miss for a load, so it does not support [central]; "
            "leave the table out, or compare sizes with `robinhood simulate --memory`"
        )
    return scenario


def _kind(source: str) -> str:
    if not os.path.exists(source) or os.path.isdir(source):
        return "scenario"
    if not os.path.isfile(source):
        raise InputError(f"{source}: it is read more than once, so it must be a file and not a pipe")
    head = next(read_chunks(source, _HEAD_CHARS), "").lstrip()
    if not head:
        raise InputError(f"{source}: the file is empty")
    if is_recording(head.partition("\n")[0]):
        return "recording"
    if any(key in head[:2000] for key in _SPAN_KEYS):
        raise InputError(f"{source}: spans name no cache keys, so they cannot be planned for; try `robinhood analyze`")
    return "trace" if head.startswith("{") or ".json" in Path(source).name.lower() else "scenario"


def _from_scenario(scenario: Scenario, seed: int) -> Subject:
    per_request = sum(backend.queries_per_request for backend in scenario.backends.values())
    queries = scenario.rate_per_s * scenario.duration_s * per_request
    small = scaled(scenario, min(MAX_QUERIES / queries, 1))
    workload, scale = Generated(small), scenario.memory_bytes / small.memory_bytes
    subject = Subject(scenario.name, "scenario", workload, {}, scenario.store, scenario.interval_s, scale)
    # The miniature has a share of the keys and of the time, as if they had been sampled.
    stretch = scenario.duration_s / small.duration_s
    for name, sample in sample_accesses(small, workload.chunks(seed)).items():
        subject.accesses[name] = replace(
            sample,
            key=sample.key if scale == 1 else (sample.key / scale).astype(sample.key.dtype),
            time_s=sample.time_s * stretch,
            rate=sample.rate / scale,
            lookups=round(sample.lookups * scale),
        )
    if small is not scenario:
        subject.notes.append(
            f"The scenario has {queries:,.0f} queries, so a miniature with {MAX_QUERIES:,} was simulated."
            " Sizes are scaled back up."
        )
    return subject


def _from_trace(path: Path, scenario: Scenario, seed: int) -> Subject:
    replay = Replay(scenario, path, whole=True)
    # A long trace stretches the scenario's spikes. Rounds and windows grow too, or they would take all the time.
    stretch, interval_s = replay.scenario.duration_s / scenario.duration_s, scenario.interval_s
    if stretch > 1:
        interval_s, window_s = float(f"{scenario.interval_s * stretch:.2g}"), scenario.window_s * stretch
        replay.scenario = changed(replay.scenario, interval_s=interval_s, window_s=window_s)
    workload = Stored(replay.scenario, _limited(replay.chunks(seed), path))
    accesses = sample_accesses(workload.scenario, workload.chunks(seed))
    note = (
        f"A trace has no timing. The request rate ({scenario.rate_per_s:,g} a second), the backends' speeds and their"
        f" spikes are those of the scenario {scenario.name!r}, and so every latency and time here depends on it."
        " Describe your own with --scenario, or plan from `robinhood record`."
    )
    return Subject(path.name, "trace", workload, accesses, scenario.store, interval_s, notes=[note])


def _limited(chunks: Iterator[Chunk], path: Path) -> Iterator[Chunk]:
    queries = 0
    for chunk in chunks:
        if (queries := queries + len(chunk.key)) > MAX_QUERIES:
            raise InputError(f"{path}: over the limit of {MAX_QUERIES:,} queries; plan with its first part")
        yield chunk
