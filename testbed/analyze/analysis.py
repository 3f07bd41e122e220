"""From a table of spans to findings, a batch of traces at a time so that memory stays near the table's own size."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from robinhood._errors import ConfigError, InputError, nearest
from robinhood._wire.reports import Counts
from testbed.analyze.blocking import PathTimes, blamed, path_times, slow_requests
from testbed.analyze.changes import Change
from testbed.analyze.findings import MIN_TRACES_FOR_P99, PERCENTILES, Backend, Distribution, Findings, Summary
from testbed.analyze.latenseer import Model
from testbed.analyze.linking import Forest, link
from testbed.analyze.naming import OWN, Labels
from testbed.analyze.readers import Traces
from testbed.analyze.spans import UNKNOWN_SERVICE, Kind, LeftOut, Repair, batches
from testbed.arrays import Array, run_starts

SPANS_PER_BATCH = 250_000
MAX_ENDPOINTS = 200
OTHER_ENDPOINTS = "(other endpoints)"

# Every half percent, and more finely through the tail.
_DISTRIBUTION = [step / 2 for step in range(196)] + [step / 10 for step in range(980, 1001)]
# Seconds or milliseconds since 1970 land here when they are read as microseconds, as microseconds do as nanoseconds.
_MISREAD_EPOCH_NS = (10**12, 10**16)

_REQUEST = np.dtype([("number", "i8"), ("label", "i4"), ("latency_ms", "f8"), ("predicted_ms", "f8")])
# One for each backend that a request calls.
_USE = np.dtype([("label", "i4"), ("backend", "i4"), ("slack_ms", "f4")])


class _Group(NamedTuple):
    requests: Array
    uses: Array

    @property
    def slow(self) -> Array:
        numbers: Array = self.requests["number"][slow_requests(self.requests["latency_ms"])]
        return numbers


class Analysis:
    def __init__(
        self, traces: Traces, changes: Mapping[str, Change], on_progress: Callable[[float], None] = lambda share: None
    ) -> None:
        self._table, self._recorded = traces
        if not len(self._table):
            raise InputError(" ".join(["there are no spans to analyse.", *self._table.notes]))
        self._changes = dict(changes)
        self._rows, self._labels = self._table.rows(), Labels(self._table)
        self._left_out = self._table.left_out.copy()
        self._repaired: Counter[Repair] = Counter()
        self._notes = list(self._table.notes)
        self._all = self._measure(on_progress)
        called = [self._labels.names[backend] for backend in np.unique(self._all.uses["backend"])]
        for name in changes.keys() - called:
            raise ConfigError(f"--what-if: no request calls a backend named {name!r}; {nearest(name, called)}")

    @property
    def latency_ms(self) -> Array:
        return self._all.requests["latency_ms"]

    @property
    def predicted_ms(self) -> Array:
        """The same requests' latencies after the changes."""
        return self._all.requests["predicted_ms"]

    def findings(self) -> Findings:
        endpoints = self._endpoints()
        paths = self._paths(np.concatenate([group.slow for group in (self._all, *endpoints.values())]))
        overall = self._summary(self._all, paths, self._recorded)
        return Findings(
            **msgspec.structs.asdict(overall),
            spans=len(self._table) - self._left_out.total(),
            spans_read=len(self._table),
            left_out=dict(self._left_out.most_common()),
            repaired=dict(self._repaired.most_common()),
            notes=self._notes + self._cautions(overall),
            what_if=self._changes,
            endpoints={
                name: self._summary(group, paths) if len(endpoints) > 1 else overall
                for name, group in endpoints.items()
            },
            distribution=Distribution(
                _DISTRIBUTION,
                _percentiles(self.latency_ms, _DISTRIBUTION),
                _percentiles(self.predicted_ms, _DISTRIBUTION) if self._changes else None,
            ),
        )

    def _measure(self, on_progress: Callable[[float], None]) -> _Group:
        numbers = {name: number for number, name in enumerate(self._labels.names)}
        changes = {numbers[name]: change for name, change in self._changes.items() if name in numbers}
        parts, done = [], 0
        for rows in batches(self._rows, self._unbiased_traces(), SPANS_PER_BATCH):
            forest = link(rows, self._labels)
            self._left_out += forest.left_out
            self._repaired += forest.repaired
            if len(forest.parent):
                parts.append(_measure_forest(forest, changes))
            done += len(rows)
            on_progress(done / len(self._rows))
        if not parts:
            causes = ", ".join(f"{cause}: {spans:,}" for cause, spans in self._left_out.most_common())
            raise InputError(f"no trace has a root span with a duration; every span was left out ({causes})")
        return _Group(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def _unbiased_traces(self) -> Array:
        """Requests that were kept for being slow would distort the percentiles, so a random sample is preferred."""
        wanted = np.ones(self._rows["trace"].max(initial=0) + 1, bool)
        picked = [trace for trace, sampled in self._table.sampled.items() if not sampled and trace < len(wanted)]
        if picked and any(self._table.sampled.values()):
            wanted[picked] = False
            self._left_out[LeftOut.NOT_SAMPLED] = int(np.count_nonzero(~wanted[self._rows["trace"]]))
        elif picked:
            self._notes.append(
                "RobinHood kept these requests for being slow, so the percentiles are not the service's."
            )
        return wanted

    def _endpoints(self) -> dict[str, _Group]:
        """The busiest first."""
        labels, (requests, uses) = self._labels, self._all
        roots, counts = np.unique(requests["label"], return_counts=True)
        name_service = len(np.unique(labels.service[roots])) > 1
        names = [
            f"{labels.names[labels.service[root]]}: " * name_service + labels.names[labels.name[root]] for root in roots
        ]
        traffic: Counter[str] = Counter()
        for name, count in zip(names, counts.tolist(), strict=True):
            traffic[name] += count
        numbers = {name: number for number, (name, _) in enumerate(traffic.most_common(MAX_ENDPOINTS))}
        endpoint_of = np.zeros(len(labels.name), np.int16)
        endpoint_of[roots] = [numbers.get(name, MAX_ENDPOINTS) for name in names]
        requests_of, uses_of = (_split(rows, endpoint_of[rows["label"]]) for rows in (requests, uses))
        titles = [*numbers, OTHER_ENDPOINTS]
        return {titles[number]: _Group(rows, uses_of.get(number, uses[:0])) for number, rows in requests_of.items()}

    def _paths(self, requests: Array) -> dict[int, PathTimes]:
        """Only the slow requests' critical paths are needed, so those few traces are linked a second time."""
        wanted = np.zeros(self._rows["trace"].max() + 1, bool)
        wanted[requests >> 32] = True
        forests = (link(rows, self._labels) for rows in batches(self._rows, wanted, SPANS_PER_BATCH))
        return {request: spent for forest in forests for request, spent in path_times(forest)}

    def _summary(self, group: _Group, paths: Mapping[int, PathTimes], recorded: Counts | None = None) -> Summary:
        names, slow = self._labels.names, [paths[request] for request in group.slow.tolist()]
        blocking = Counter(names[backend] for backend in map(blamed, slow) if backend is not None)
        shares = (recorded or Counts(blocking=blocking)).shares
        on_path: Counter[int] = Counter()
        for spent in slow:
            on_path.update(spent)
        path_ns = sum(on_path.values())
        backends = {name: Backend(share, 0.0, 0, 0.0, 0.0) for name, share in shares.items()}
        for backend, slack_ms in _split(group.uses["slack_ms"], group.uses["backend"]).items():
            backends[names[backend]] = Backend(
                rbc_share=shares.get(names[backend], 0.0),
                path_share=on_path[backend] / path_ns,
                requests=len(slack_ms),
                slack_ms=round(float(np.median(slack_ms)), 4),
                critical_share=float(np.mean(slack_ms <= 0)),
            )
        return Summary(
            traces=len(group.requests),
            slow_requests=len(slow),
            latency_ms=_named_percentiles(group.requests["latency_ms"]),
            predicted_ms=_named_percentiles(group.requests["predicted_ms"]) if self._changes else None,
            own_share=on_path[OWN] / path_ns,
            backends=dict(
                sorted(backends.items(), key=lambda item: (-item[1].rbc_share, -item[1].path_share, item[0]))
            ),
        )

    def _cautions(self, overall: Summary) -> list[str]:
        cautions = []
        if self._recorded:
            cautions.append(
                f"The overall RBC shares count all {self._recorded.requests:,} recorded requests."
                " The other figures come from those that have a timeline."
            )
        if own := self._repaired[Repair.OWN_REQUEST]:
            cautions.append(
                f"Nobody waited for {own:,} of the {overall.traces:,} requests, such as those that consume a message."
                " The overall figures include them, and each endpoint has its own."
            )
        if overall.traces < MIN_TRACES_FOR_P99:
            cautions.append(
                f"Too few traces for a P99: it takes {MIN_TRACES_FOR_P99}, and 1,000 are better."
                f" Using the slowest {overall.slow_requests} of {overall.traces}."
            )
        if UNKNOWN_SERVICE in overall.backends:
            cautions.append(f"Some spans do not say which service they are from. They count as {UNKNOWN_SERVICE!r}.")
        if not overall.backends:
            cautions.append(self._why_no_backends())
        elif self._labels.by_span_name:
            cautions.append(
                "All spans are from one service and none is a client span, so span names stand for backends."
            )
        if (
            _MISREAD_EPOCH_NS[0]
            <= np.median(self._rows["start"][:: len(self._rows) // 1000 + 1])
            < _MISREAD_EPOCH_NS[1]
        ):
            cautions.append(
                "The spans start in 1970. Unless they are made up, their times are in the wrong unit, and so is every"
                " latency here: Jaeger and Zipkin use microseconds, and OTLP nanoseconds."
            )
        return cautions

    def _why_no_backends(self) -> str:
        has_calls = Kind.CLIENT in self._labels.kind or len(np.unique(self._labels.service)) > 1
        if has_calls and self._left_out:
            return "No request waits for a backend in the spans that were used. Calls may be among those left out."
        return "No request calls a backend: there are no client spans, and none from a second service."


def _measure_forest(forest: Forest, changes: Mapping[int, Change]) -> _Group:
    model, roots = Model(forest), slice(forest.first_root, None)
    requests = np.empty(len(forest.parent) - forest.first_root, _REQUEST)
    requests["number"], requests["label"] = forest.request[roots], forest.label[roots]
    requests["latency_ms"] = forest.duration_ns[roots] / 1e6
    requests["predicted_ms"] = model.latency_ns(changes) / 1e6 if changes else requests["latency_ms"]
    requests.sort(order="number")

    calls = np.flatnonzero(forest.is_call)
    pairs = np.searchsorted(requests["number"], forest.request[calls]) << 32 | forest.backend[calls]
    order = np.argsort(pairs)
    calls, firsts = calls[order], run_starts(pairs[order])
    uses = np.empty(len(firsts), _USE)
    uses["label"] = requests["label"][pairs[order[firsts]] >> 32]
    uses["backend"] = forest.backend[calls[firsts]]
    uses["slack_ms"] = np.minimum.reduceat(model.slack_ns()[calls], firsts) / 1e6
    return _Group(requests, uses)


def _split(values: Array, keys: Array) -> dict[int, Array]:
    """The values that go with each key, by rising key."""
    order = np.argsort(keys, kind="stable")
    firsts = run_starts(keys[order])
    return dict(zip(keys[order[firsts]].tolist(), np.split(values[order], firsts[1:]), strict=False))


def _percentiles(latency_ms: Array, percentiles: list[float]) -> list[float]:
    """By nearest rank, as the controller computes them."""
    return [round(value, 6) for value in np.percentile(latency_ms, percentiles, method="inverted_cdf").tolist()]


def _named_percentiles(latency_ms: Array) -> dict[str, float]:
    return dict(zip(PERCENTILES, _percentiles(latency_ms, list(PERCENTILES.values())), strict=True))
