"""The scenario file: one description of a service and its troubles, for the simulator, the demo and live runs.

Every runner gives it the same meaning:

- Requests arrive as a Poisson process, each at a random app server. Every app server has `memory` of cache.
- A request's stages run one after another. In a stage, a batch of keys goes to each of some backends in parallel. A
  stage lasts `hit_time` and then as long as its slowest load. A key that is repeated in a batch is looked up once.
- With `[central]`, a stage that misses first asks the central cache, in one round trip. What it finds there is a hit,
  and is copied with the rest of its TTL. What is loaded is stored in both caches.
- The misses of a batch make one load, together with its uncacheable queries and its writes. Its work is
  `load_time + key_time * keys`, times a random factor with mean 1 (see `variation`).
- A backend is `workers` servers behind one first-come queue, which all app servers share.
- A spike cuts capacity: at 20%, work takes five times as long, so the queue grows unless the misses fall.
- A load that would wait longer than `max_wait` takes no worker and is answered after `max_wait`, as if by a standby.
  Its values are not cached. So no request fails, and an overloaded queue is bounded.
- A key that is being loaded is a miss, and its reader waits for that load.

`loadgen.queueing` is that queue and `loadgen.capacity` its capacity over time. Times count from the start of the
warm-up.
"""

import math
import os
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field, to_builtins

from loadgen.central_settings import CentralSettings
from loadgen.live_settings import LiveSettings
from loadgen.site_settings import SitesSettings
from robinhood._allocation.policies.base import DEFAULT_TAX
from robinhood._config.names import CENTRAL, MAX_BACKENDS, Name, parse_name
from robinhood._config.parsing import Settings, build, parse_version, read_toml
from robinhood._config.schema import MIN_INTERVAL_S
from robinhood._errors import ConfigError, nearest
from robinhood._units import Duration, Share, Size

FORMAT_VERSION = 1
MAX_DURATION_S = 30 * 86400
MAX_ROUNDS = 100_000
MAX_OBJECT_BYTES = 2**30
MAX_STAGES = 64
# Of each kind: spikes, walks and surges.
MAX_TROUBLES = 1000
_MAX_EXTENDS = 8
_MAX_PATH_CHARS = 4096


def _require_positive(**values: float | None) -> None:
    for key, value in values.items():
        if value == 0:
            raise ValueError(f"{key}: must be above zero")


class Backend(Settings, frozen=True):
    """A `[backends.NAME]` table."""

    # What serves it in a live run. The simulator treats all kinds alike.
    kind: Literal["kv", "sql", "matrix"] = "kv"

    # The chance that a request uses it, the mean number of keys when one does, and in which stage.
    requests: Share = 1.0
    batch: Annotated[float, Meta(ge=1, le=1000)] = 1.0
    stage: Annotated[int, Meta(ge=1, le=MAX_STAGES)] = 1
    # The mean number of backends in the requests that use it. Without it, backends are used independently.
    fan_out: Annotated[float, Meta(ge=1, le=MAX_BACKENDS)] | None = None

    keys: Annotated[int, Meta(ge=1, le=2**36)] = 100_000
    zipf: Annotated[float, Meta(ge=0, le=5)] = 1.0
    # Sizes are log-normal, with this mean and this standard deviation of the logarithm.
    size_bytes: Size = field(default=1024, name="size")
    size_spread: Annotated[float, Meta(ge=0, le=3)] = 0.0
    ttl_s: Duration | None = field(default=None, name="ttl")
    # As in the cache's own settings.
    stale_if_slow_s: Duration = field(default=0.0, name="stale_if_slow")
    stale_while_revalidate_s: Duration = field(default=0.0, name="stale_while_revalidate")
    # Every key gives up its rank to a new key once in this time.
    drift_s: Duration | None = field(default=None, name="drift")
    # Shares of the queries: for a key that never returns, that change their key, and that bypass the cache.
    one_hit: Share = 0.0
    writes: Share = 0.0
    uncacheable: Share = 0.0

    workers: Annotated[int, Meta(ge=1, le=10_000)] = 4
    load_time_s: Duration = field(default=0.002, name="load_time")
    key_time_s: Duration = field(default=0.0, name="key_time")
    # The standard deviation of a load's work over its mean: 0 is constant and 1 exponential.
    variation: Share = 0.5
    max_wait_s: Duration = field(default=1.0, name="max_wait")

    # Its partition's size at the start. Backends without one share the rest equally.
    memory_bytes: Size | None = field(default=None, name="memory")

    @classmethod
    def complete(cls, table: Mapping[str, Any]) -> Mapping[str, Any]:
        if any(key.lower() == "local" for key in table):
            raise ValueError("local: is not supported in scenarios, where every backend has a local partition")
        return table

    def __post_init__(self) -> None:
        _require_positive(requests=self.requests, size=self.size_bytes, ttl=self.ttl_s, drift=self.drift_s)
        if self.size_bytes > MAX_OBJECT_BYTES:
            raise ValueError("size: is over the limit of 1GB")
        if self.one_hit + self.writes + self.uncacheable > 1 + 1e-9:
            raise ValueError("one_hit, writes and uncacheable add up to more than 100%")

    @property
    def queries_per_request(self) -> float:
        return self.requests * self.batch

    def freshness(self) -> dict[str, str]:
        """Those of its keys that a robinhood.toml takes too."""
        durations_s = {
            "ttl": self.ttl_s,
            "stale_if_slow": self.stale_if_slow_s,
            "stale_while_revalidate": self.stale_while_revalidate_s,
        }
        return {key: f"{seconds:.10g}s" for key, seconds in durations_s.items() if seconds}


class Spike(Settings, frozen=True):
    """A `[[spikes]]` table: capacity falls steadily to `capacity`, stays there, and steadily recovers."""

    backend: Name
    start_s: Duration = field(name="start")
    capacity: Share
    ramp_s: Duration = field(default=0.0, name="ramp")
    hold_s: Duration = field(default=0.0, name="hold")
    recover_s: Duration = field(default=0.0, name="recover")

    def __post_init__(self) -> None:
        _require_positive(capacity=self.capacity)
        if self.end_s == self.start_s:
            raise ValueError("give the spike a ramp, a hold or a recover time")

    @property
    def end_s(self) -> float:
        return self.start_s + self.ramp_s + self.hold_s + self.recover_s


class Walk(Settings, frozen=True):
    """A `[[walks]]` table: after the warm-up, capacity steps up or down at even odds, between `capacity` and 100%."""

    backend: Name
    capacity: Share
    # The steps from 100% down to `capacity`, each by the same factor. The walk starts half-way.
    steps: Annotated[int, Meta(ge=1, le=1000)] = 10
    every_s: Duration = field(default=20.0, name="every")

    def __post_init__(self) -> None:
        _require_positive(capacity=self.capacity, every=self.every_s)


class Surge(Settings, frozen=True):
    """A `[[surges]]` table: for a while, requests arrive `factor` times as fast."""

    start_s: Duration = field(name="start")
    hold_s: Duration = field(name="hold")
    factor: Annotated[float, Meta(gt=0, le=100)]


class Scenario(Settings, frozen=True):
    """The top level of the file."""

    # Requests a second, to all app servers together.
    rate_per_s: Annotated[float, Meta(gt=0, le=1e6)] = field(name="rate")
    # The whole run, of which the warm-up is not scored.
    duration_s: Duration = field(name="duration")
    # The cache of each app server.
    memory_bytes: Size = field(name="memory")
    backends: dict[str, Backend]

    version: Annotated[int, partial(parse_version, FORMAT_VERSION)] = FORMAT_VERSION
    name: str = ""
    description: str = ""
    warmup_s: Duration = field(default=0.0, name="warmup")
    app_servers: Annotated[int, Meta(ge=1, le=256)] = 1
    request_types: Annotated[int, Meta(ge=1, le=5000)] = 300
    hit_time_s: Duration = field(default=0.001, name="hit_time")

    store: Literal["memcached", "memory", "shm"] = "memcached"
    # The embedded store's.
    eviction: Literal["s3-fifo", "lru"] = "s3-fifo"
    interval_s: Duration = field(default=5.0, name="interval")
    tax: Share = DEFAULT_TAX
    # `static` keeps the sizes that `robinhood` has found after this share of the run; with 0, the starting sizes.
    static_training: Share = 0.2

    # Every `interval`, the P99 of the last `window` is held against the SLO.
    slo_s: Duration = field(default=0.15, name="slo")
    window_s: Duration = field(default=60.0, name="window")
    # Whether controllers are told the SLO, or only scored by it.
    tell_slo: bool = True

    spikes: tuple[Spike, ...] = ()
    walks: tuple[Walk, ...] = ()
    surges: tuple[Surge, ...] = ()
    live: LiveSettings = field(default_factory=LiveSettings)
    sites: SitesSettings | None = None
    central: CentralSettings | None = None

    def __post_init__(self) -> None:
        _require_positive(duration=self.duration_s, memory=self.memory_bytes, slo=self.slo_s, window=self.window_s)
        self._check_times()
        self._check_backends()
        if self.sites:
            self.sites.check(self.backends, self.duration_s)
        if self.central and self.sites:
            raise ValueError("central: does not go with [sites]; leave one of the two tables out")
        if self.central and CENTRAL in self.backends:
            raise ValueError(f"backends.{CENTRAL}: with [central], that is the name of the central cache")

    def counted_names(self) -> list[str]:
        """Whatever has a hit ratio and can be blamed: the backends, and after them the central cache."""
        return [*self.backends, CENTRAL] if self.central else list(self.backends)

    def start_bytes(self) -> dict[str, int]:
        """Each partition's size at the start."""
        given = {name: b.memory_bytes for name, b in self.backends.items() if b.memory_bytes is not None}
        rest, others = self.memory_bytes - sum(given.values()), len(self.backends) - len(given)
        if not others:
            return {name: size + rest // len(given) for name, size in given.items()}
        return {name: given.get(name, rest // others) for name in self.backends}

    def rate_at(self, time_s: float) -> float:
        return self.rate_per_s * math.prod(s.factor for s in self.surges if s.start_s <= time_s < s.start_s + s.hold_s)

    def rate_steps(self) -> list[tuple[float, float]]:
        """Each time from which the rate is constant, with that rate."""
        edges_s = {edge_s for surge in self.surges for edge_s in (surge.start_s, surge.start_s + surge.hold_s)}
        return [(start_s, self.rate_at(start_s)) for start_s in sorted({0.0, *edges_s})]

    def expected_requests(self) -> float:
        steps = [step for step in self.rate_steps() if step[0] < self.duration_s]
        return sum(rate * (end_s - start_s) for (start_s, rate), (end_s, _) in pairwise([*steps, (self.duration_s, 0)]))

    def _check_times(self) -> None:
        for key, troubles in (("spikes", self.spikes), ("walks", self.walks), ("surges", self.surges)):
            if len(troubles) > MAX_TROUBLES:
                raise ValueError(f"{key}: {len(troubles):,} is over the limit of {MAX_TROUBLES:,}")
        if self.duration_s > MAX_DURATION_S:
            raise ValueError("duration: is over the limit of 30 days")
        if self.warmup_s >= self.duration_s:
            raise ValueError("warmup: must be shorter than the duration, which includes it")
        if not MIN_INTERVAL_S <= self.interval_s <= self.duration_s:
            raise ValueError(f"interval: must lie between {MIN_INTERVAL_S * 1000:.0f}ms and the duration")
        for key, step_s in [("interval", self.interval_s), *(("walks: every", walk.every_s) for walk in self.walks)]:
            if self.duration_s / step_s > MAX_ROUNDS:
                raise ValueError(f"{key}: fits into the duration more than the limit of {MAX_ROUNDS:,} times")
        for number, spike in enumerate(self.spikes, 1):
            if spike.start_s >= self.duration_s:
                raise ValueError(f"spikes.{number}.start: is after the end of the run")

    def _check_backends(self) -> None:
        if not 0 < len(self.backends) <= MAX_BACKENDS:
            raise ValueError(f"backends: expected 1 to {MAX_BACKENDS:,} [backends.NAME] tables")
        for name in self.backends:
            parse_name(name)
        for key, troubles in (("spikes", self.spikes), ("walks", self.walks)):
            for number, name in enumerate((trouble.backend for trouble in troubles), 1):
                if name not in self.backends:
                    raise ValueError(f"{key}.{number}.backend: no backend {name!r}; {nearest(name, self.backends)}")
        if sum(backend.memory_bytes or 0 for backend in self.backends.values()) > self.memory_bytes:
            raise ValueError("memory: is less than the sum of the backends' own")


def load_scenario(source: str | os.PathLike[str], library: Path | None = None) -> Scenario:
    """Read a scenario file, or the scenario of that name in the folder `library`."""
    path = _locate(os.fspath(source), Path(), library)
    # The version goes first: a newer file may well have keys that this release does not know.
    table = {"version": FORMAT_VERSION, "name": path.stem} | _read(path, library, _MAX_EXTENDS)
    return build(Scenario, table, str(path))


def to_table(scenario: Scenario) -> dict[str, Any]:
    """The scenario as plain values, for JSON. `from_table` reads them back."""
    table: dict[str, Any] = to_builtins(scenario)
    return table


def from_table(table: dict[str, Any], source: str) -> Scenario:
    return build(Scenario, table, source)


def _locate(source: str, folder: Path, library: Path | None) -> Path:
    named = {path.stem: path for path in library.glob("*.toml")} if library else {}
    path = folder / source
    if source.lower() in named and not path.is_file():
        return named[source.lower()]
    if named and not os.path.exists(path):
        raise ConfigError(f"there is no scenario or file {source!r}; {nearest(source, named)}")
    return path


def _read(path: Path, library: Path | None, depth: int) -> dict[str, Any]:
    """The file's table, laid over that of the scenario which it `extends`."""
    table = read_toml(path)
    if "extends" not in table:
        return table
    if not depth:
        raise ConfigError(f"{path}: extends: these scenarios extend each other in a circle")
    if not isinstance(table["extends"], str) or len(table["extends"]) > _MAX_PATH_CHARS:
        raise ConfigError(f"{path}: extends: expected the name of a scenario or the path of a file")
    base = _read(_locate(table.pop("extends"), path.parent, library), library, depth - 1)
    return _overlay({key: value for key, value in base.items() if key not in ("name", "description")}, table)


def _overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = base | changes
    for key in base.keys() & changes.keys():
        if isinstance(base[key], dict) and isinstance(changes[key], dict):
            merged[key] = _overlay(base[key], changes[key])
    return merged
