"""The requests in files of `robinhood record`."""

from array import array
from collections.abc import Iterable

import msgspec
import numpy as np

from robinhood._allocation.counting import DEFAULT_BAND, count
from robinhood._wire.otlp import to_otlp
from robinhood._wire.recording import Batch, Header
from robinhood._wire.reports import BACKEND_MASK, NOBODY, Counts, pack_report
from testbed.analyze.readers import otlp
from testbed.analyze.spans import SpanTable


class Reader:
    """Timelines become traces. They are only a sample, so every request's report is kept too, for the counts."""

    def __init__(self, table: SpanTable) -> None:
        self._table = table
        self._seen: list[Header] = []
        self._backend_ids: dict[str, int] = {}
        self._reports = array("Q")
        self.spans = 0

    def read(self, header: Header, batches: Iterable[Batch]) -> None:
        is_new = header not in self._seen
        self._seen.append(header)
        for batch in batches:
            export = to_otlp(batch.timelines, header.app)["resourceSpans"]
            otlp.read(msgspec.convert(export, list[otlp.ResourceSpans], strict=False), self._table)
            self.spans += sum(1 + len(timeline.queries) for timeline in batch.timelines)
            if is_new:
                reports = zip(batch.latencies_us, batch.blamed, strict=True)
                self._reports.extend(pack_report(max(latency_us, 0), self._id(name)) for latency_us, name in reports)

    def counts(self) -> Counts:
        ordered = np.sort(np.frombuffer(self._reports, np.uint64))
        return count(ordered.data, list(self._backend_ids), DEFAULT_BAND, 0.0, {})

    def _id(self, backend: str | None) -> int:
        if backend is None or (len(self._backend_ids) == BACKEND_MASK and backend not in self._backend_ids):
            return NOBODY
        return self._backend_ids.setdefault(backend, len(self._backend_ids) + 1)
