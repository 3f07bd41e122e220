"""Request blocking counts: which backends block the requests around the P99.

A round counts the reports of the last interval. With few requests the window reaches further back, and if they are
still few the band of percentiles widens downward, so that no single request ever steers memory.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from robinhood._wire.reports import BACKEND_MASK, BACKEND_SHIFT, LATENCY_SHIFT, NOBODY, Counts, Traffic

DEFAULT_BAND = (98.5, 99.5)

WANTED_REPORTS = 1000
MAX_WINDOW_S = 300.0
MIN_REPORTS = 50
MIN_CHOSEN = 5


def window(batches: Iterable[tuple[float, int]], interval_s: float) -> tuple[int, float]:
    """How many of the newest reports to count, and the seconds they span, given (age_s, reports), newest first."""
    total, span_s = 0, interval_s
    for age_s, reports in batches:
        if age_s > interval_s and (total >= WANTED_REPORTS or age_s > MAX_WINDOW_S):
            break
        total += reports
        span_s = max(span_s, age_s)
    return total, span_s


def band_ranks(reports: int, band: tuple[float, float]) -> range:
    """The positions, among reports sorted from fastest to slowest, of those that are counted."""
    if reports < MIN_REPORTS:
        return range(0)
    stop = max(math.floor(reports * band[1] / 100), MIN_CHOSEN)
    return range(min(math.floor(reports * band[0] / 100), stop - MIN_CHOSEN), stop)


def count(
    ordered: Sequence[int],
    backends: Sequence[str],
    band: tuple[float, float],
    window_s: float,
    traffic: dict[str, Traffic],
) -> Counts:
    """Count packed reports, sorted in rising order, whose backend ids refer to `backends`.

    Only the band and two percentiles are read, so a sorted NumPy array can be passed cheaply as a `memoryview`.
    """
    if not ordered:
        return Counts(window_s=window_s, traffic=traffic)
    ranks = band_ranks(len(ordered), band)
    ids = Counter(word >> BACKEND_SHIFT & BACKEND_MASK for word in ordered[ranks.start : ranks.stop])
    return Counts(
        requests=len(ordered),
        window_s=window_s,
        p50_ms=_percentile_ms(ordered, 50),
        p99_ms=_percentile_ms(ordered, 99),
        blocking={backends[backend_id - 1]: blocked for backend_id, blocked in ids.items() if backend_id != NOBODY},
        traffic=traffic,
    )


def _percentile_ms(ordered: Sequence[int], percentile: float) -> float:
    return (ordered[math.ceil(len(ordered) * percentile / 100) - 1] >> LATENCY_SHIFT) / 1000
