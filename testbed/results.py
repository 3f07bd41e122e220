"""What an experiment found, whether simulated or live: the scores, the curves behind them, and their file format."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol

import msgspec
import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from loadgen.central_settings import CentralSettings
from robinhood._errors import InputError
from robinhood._textfile import read_chunks
from robinhood._units import MB, format_size
from robinhood._wire.recording import within_64_bits

FORMAT_VERSION = 1
RESULT_FILE = "result.json"
# Decoded, a number takes 32 bytes, and a text, list or object up to 200.
MAX_FILE_BYTES = 512 * MB
MAX_VALUES = 30_000_000
MAX_TEXTS_AND_LISTS = 1_000_000

# From a start up to, but not including, an end, in seconds since the run began.
Span = tuple[float, float]


class Spike(Struct, frozen=True):
    """A stretch of time in which a backend or replica is degraded."""

    backend: str
    start_s: float
    end_s: float


class Scoring(Struct, frozen=True, kw_only=True):
    """Every `step_s` after the warm-up, the P99 of the last `window_s` is held against the SLO."""

    slo_ms: float
    duration_s: float  # the warm-up included
    warmup_s: float
    window_s: float
    step_s: float
    spikes: tuple[Spike, ...] = ()

    def __post_init__(self) -> None:
        if not (0 <= self.warmup_s < self.duration_s and min(self.slo_ms, self.window_s, self.step_s) > 0):
            raise ValueError("the SLO, window and step must be above zero, and the warm-up shorter than the run")

    @property
    def scored(self) -> list[Span]:
        return [(self.warmup_s, self.duration_s)]

    @property
    def degraded(self) -> list[Span]:
        return [(max(spike.start_s, self.warmup_s), spike.end_s) for spike in self.spikes]


class Trend(Struct):
    """Named curves over one time axis. None marks a moment with no reading."""

    times_s: list[float] = field(default_factory=list)
    curves: dict[str, list[float | None]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if any(len(curve) != len(self.times_s) for curve in self.curves.values()):
            raise ValueError("every curve needs one value for each time")

    def add(self, time_s: float, values: Mapping[str, float | None]) -> None:
        for name in values:
            if name not in self.curves:
                self.curves[name] = [None] * len(self.times_s)
        for name, curve in self.curves.items():
            value = values.get(name)
            curve.append(None if value is None else round(float(value), 4))
        self.times_s.append(round(float(time_s), 3))

    def after(self, name: str, start_s: float) -> list[float]:
        """A curve's readings later than `start_s`."""
        readings = zip(self.times_s, self.curves.get(name, ()), strict=False)
        return [value for time_s, value in readings if time_s > start_s and value is not None]


class Trends(Struct, kw_only=True):
    # "p50" and "p99" of the scoring window that ends at each time. `score` fills this in.
    latency_ms: Trend = field(default_factory=Trend)
    # By backend.
    rbc_shares: Trend = field(default_factory=Trend)
    hit_ratios: Trend = field(default_factory=Trend)
    # By partition: the mean over the app servers.
    limit_bytes: Trend = field(default_factory=Trend)
    # By route, such as "db: east → west": its share of the calls that its source makes to that component.
    route_shares: Trend = field(default_factory=Trend)


class Run(Struct, kw_only=True):
    """One policy on one scenario. Every figure leaves the warm-up out, and is None if no request fell in its span."""

    policy: str
    router: str | None = None
    # What sets it apart from other runs of its policy in a comparison, such as "simulated".
    variant: str | None = None
    seed: int | None = None
    slo_violation_pct: float
    max_p99_ms: float | None
    median_p99_ms: float | None
    spike_p90_ms: float | None
    spike_p99_ms: float | None
    p50_ms: float | None
    p99_ms: float | None
    requests: int
    failed_requests: int = 0
    wrong_values: int = 0
    # Memory that changed hands, per app server.
    moved_bytes: int | None = None
    hit_ratios: dict[str, float] = field(default_factory=dict)
    # Whatever else a kind of experiment measures, with the unit in its name.
    figures: dict[str, float] = field(default_factory=dict)
    # Why the figures should not be trusted. Empty for a valid run.
    invalid: list[str] = field(default_factory=list)
    trends: Trends = field(default_factory=Trends)

    @property
    def label(self) -> str:
        label = f"{self.policy} + {self.router}" if self.router else self.policy
        return f"{label} ({self.variant})" if self.variant else label


class Result(Struct, kw_only=True):
    """Runs that can be compared, because they share a scenario."""

    version: int = FORMAT_VERSION
    scenario: str
    source: Literal["simulator", "live"]
    description: str = ""
    store: str | None = None
    central: CentralSettings | None = None
    # Per run.
    queries: int | None = None
    scoring: Scoring
    # The report's account of the set-up, such as {"Memory": "64MB per app server"}.
    setup: dict[str, str] = field(default_factory=dict)
    # What a reader has to know before quoting the figures.
    notes: list[str] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)

    @property
    def groups(self) -> dict[str, list[Run]]:
        """The runs by label. Those in a group are repeats, with or without another seed."""
        groups: dict[str, list[Run]] = {}
        for run in self.runs:
            groups.setdefault(run.label, []).append(run)
        return groups

    def summary(self) -> dict[str, Any]:
        """What `--json` prints: everything but the curves, and nothing that does not apply."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        for run in document["runs"]:
            del run["trends"]
            for key in ("router", "variant"):
                if run[key] is None:
                    del run[key]
        return {key: value for key, value in document.items() if value is not None}


class Latencies(Protocol):
    def measure(self, spans: Sequence[Span], percentiles: Sequence[float]) -> tuple[int, list[float | None]]:
        """The number of requests that arrived in any of the spans, and those percentiles of their latency in ms."""


class Samples:
    """Every request's latency. Percentiles are exact, by nearest rank."""

    def __init__(self, arrival_s: NDArray[Any], latency_ms: NDArray[Any]) -> None:
        order = np.argsort(arrival_s)
        self._arrival_s, self._latency_ms = arrival_s[order], latency_ms[order]

    def measure(self, spans: Sequence[Span], percentiles: Sequence[float]) -> tuple[int, list[float | None]]:
        parts = [self._latency_ms[rows] for rows in _slices(self._arrival_s, spans)]
        ordered = np.sort(np.concatenate([self._latency_ms[:0], *parts]))
        total = len(ordered)
        return total, [round(float(ordered[_rank(total, p) - 1]), 3) if total else None for p in percentiles]


class Histograms:
    """`counts[row, bucket]` requests arrived in the row's `step_s` and took about `bucket_ms[bucket]`, which rises.

    A row belongs to a span when its middle does.
    """

    def __init__(self, counts: NDArray[Any], step_s: float, bucket_ms: NDArray[Any]) -> None:
        self._counts, self._bucket_ms = counts, bucket_ms
        self._middle_s = (np.arange(len(counts)) + 0.5) * step_s

    def measure(self, spans: Sequence[Span], percentiles: Sequence[float]) -> tuple[int, list[float | None]]:
        counts = np.zeros(len(self._bucket_ms), np.int64)
        for rows in _slices(self._middle_s, spans):
            counts += self._counts[rows].sum(axis=0, dtype=np.int64)
        running = np.cumsum(counts)
        total = int(running[-1])
        buckets = np.searchsorted(running, [_rank(total, p) for p in percentiles])
        return total, [round(float(self._bucket_ms[bucket]), 3) if total else None for bucket in buckets]


def score(policy: str, latencies: Latencies, scoring: Scoring, trends: Trends | None = None) -> Run:
    """The figures that follow from latencies alone. The caller sets the run's other fields."""
    trends = trends or Trends()
    trends.latency_ms = Trend()
    for step in range(1, math.floor(scoring.duration_s / scoring.step_s + 1e-9) + 1):
        end_s = step * scoring.step_s
        _, (p50_ms, p99_ms) = latencies.measure([(end_s - scoring.window_s, end_s)], (50, 99))
        trends.latency_ms.add(end_s, {"p50": p50_ms, "p99": p99_ms})
    observed_ms = trends.latency_ms.after("p99", scoring.warmup_s)
    requests, (p50_ms, p99_ms) = latencies.measure(scoring.scored, (50, 99))
    _, (spike_p90_ms, spike_p99_ms) = latencies.measure(scoring.degraded, (90, 99))
    return Run(
        policy=policy,
        slo_violation_pct=violation_pct(observed_ms, scoring.slo_ms),
        max_p99_ms=max(observed_ms, default=None),
        median_p99_ms=round(float(np.median(observed_ms)), 3) if observed_ms else None,
        spike_p90_ms=spike_p90_ms,
        spike_p99_ms=spike_p99_ms,
        p50_ms=p50_ms,
        p99_ms=p99_ms,
        requests=requests,
        trends=trends,
    )


def violation_pct(observed_ms: Sequence[float], slo_ms: float) -> float:
    return round(100 * sum(p99_ms > slo_ms for p99_ms in observed_ms) / max(len(observed_ms), 1), 3)


def save_result(result: Result, folder: Path) -> None:
    (folder / RESULT_FILE).write_bytes(msgspec.json.encode(result) + b"\n")


class _Versioned(Struct):
    version: int


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result file, or the one in a folder."""
    file = Path(path, RESULT_FILE) if Path(path).is_dir() else Path(path)
    text = _read_within_limits(file)
    try:
        version = msgspec.json.decode(text, type=_Versioned).version
        result = within_64_bits(msgspec.json.decode(text, type=Result)) if version == FORMAT_VERSION else None
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{file}: not a result of `robinhood demo`, `experiment` or `simulate`: {error}") from None
    if result is None:
        raise InputError(f"{file}: this release reads version {FORMAT_VERSION}, not {version}; upgrade RobinHood")
    if not result.runs:
        raise InputError(f"{file}: holds no runs")
    return result


def _read_within_limits(file: Path) -> bytearray:
    text, values, texts_and_lists = bytearray(), 0, 0.0
    for chunk in read_chunks(file, MB):
        text += chunk.encode()
        values += chunk.count(",")
        texts_and_lists += chunk.count('"') / 2 + chunk.count("[") + chunk.count("{")
        if len(text) > MAX_FILE_BYTES:
            raise InputError(f"{file}: longer than the limit of {format_size(MAX_FILE_BYTES)}")
        if values > MAX_VALUES:
            raise InputError(f"{file}: over the limit of {MAX_VALUES:,} values")
        if texts_and_lists > MAX_TEXTS_AND_LISTS:
            raise InputError(f"{file}: over the limit of {MAX_TEXTS_AND_LISTS:,} texts, lists and objects")
    return text


def _rank(total: int, percentile: float) -> int:
    return max(math.ceil(total * percentile / 100 - 1e-9), 1)


def _slices(times_s: NDArray[Any], spans: Sequence[Span]) -> list[slice]:
    """The positions of the sorted times that lie in any span, each once."""
    slices, reached = [], 0
    for span in sorted(spans):
        start, stop = (int(position) for position in np.searchsorted(times_s, span))
        slices.append(slice(max(start, reached), stop))
        reached = max(reached, stop)
    return slices
