"""Where the tiers' calls went in the course of a run, and the figures that follow from that."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from loadgen.samples import Requests
from testbed.results import Samples, Scoring, Span
from testbed.sites.tier import Traffic

# Shares are taken over this long, because those of a few calls are too noisy to read.
SHARE_SPAN_S = 2.0

_MIN_CALLS = 10

# By the caller's site and the component.
Snapshot = Mapping[tuple[str, str], Traffic]


def route_name(component: str, site: str, other: str) -> str:
    return f"{component}: {site} → {other}"


class TrafficLog:
    def __init__(self, sites: Sequence[str]) -> None:
        self._other = {sites[0]: sites[1], sites[1]: sites[0]}
        self._times_s: list[float] = [0.0]
        self._snapshots: list[Snapshot] = [{}]

    @property
    def latest(self) -> Snapshot:
        return self._snapshots[-1]

    def add(self, time_s: float, snapshot: Snapshot) -> dict[str, float]:
        """Returns the share of each hop's calls that has lately left its site."""
        self._times_s.append(time_s)
        self._snapshots.append({**self.latest, **snapshot})
        away = self._away((time_s - SHARE_SPAN_S / 2, time_s))
        return {route_name(component, site, self._other[site]): share for (site, component), share in away.items()}

    def figures(self, scoring: Scoring, requests: Requests) -> dict[str, float]:
        """The calm stretch is that from the warm-up to the first fault."""
        calm = scoring.warmup_s, min((start_s for start_s, _ in scoring.degraded), default=scoring.duration_s)
        figures: dict[str, float | None] = {}
        # The second target is the site that has no trouble of its own.
        theirs = Samples(requests.arrival_s[requests.target == 1], requests.latency_ms[requests.target == 1])
        _, (figures["other_site_calm_p90_ms"],) = theirs.measure([calm], [90])
        _, (figures["other_site_spike_p90_ms"],) = theirs.measure(scoring.degraded, [90])
        local, away, probes = np.sum([(0, 0, 0), *self._counts(calm).values()], axis=0)
        if local + away:
            figures["calm_local_pct"] = 100 * local / (local + away)
            figures["calm_probe_pct"] = 100 * probes / (local + away)
            steps = [self._away(span) for span in pairwise(np.arange(calm[0], calm[1] + 1e-9, SHARE_SPAN_S))]
            swings = [np.ptp([step[hop] for step in steps if hop in step]) for hop in set().union(*steps)]
            figures["calm_swing_pct"] = 100 * max(swings) if swings else None
        return {name: round(float(value), 2) for name, value in figures.items() if value is not None}

    def _away(self, span: Span) -> dict[tuple[str, str], float]:
        counts = self._counts(span).items()
        return {hop: away / (local + away) for hop, (local, away, _) in counts if local + away >= _MIN_CALLS}

    def _counts(self, span: Span) -> dict[tuple[str, str], tuple[int, int, int]]:
        """The calls that stayed, those that left, and the probes, between the first and last readings in a span."""
        first = self._snapshots[min(bisect_left(self._times_s, span[0]), len(self._times_s) - 1)]
        last = self._snapshots[bisect_right(self._times_s, span[1]) - 1]
        counts = {}
        for (site, component), end in last.items():
            start = first.get((site, component), Traffic())
            local, away = (end.calls.get(to, 0) - start.calls.get(to, 0) for to in (site, self._other[site]))
            counts[site, component] = local, away, end.probes - start.probes
        return counts
