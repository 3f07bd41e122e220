import numpy as np

from loadgen.samples import Requests
from testbed.results import Scoring, Spike
from testbed.sites.tier import Traffic
from testbed.sites.traffic import TrafficLog


def test_the_calm_figures_end_where_the_fault_begins():
    log, stayed, left = TrafficLog(["east", "west"]), 0, 0
    for time_s, leaving in enumerate([50, 50, 0, 0, 20, 0, 100, 100], 1):
        stayed, left = stayed + 100 - leaving, left + leaving
        shares = log.add(time_s, {("east", "db"): Traffic({"east": stayed, "west": left}, probes=3 * time_s)})
    assert shares == {"db: east → west": 1}

    scoring = Scoring(slo_ms=100, duration_s=8, warmup_s=2, window_s=1, step_s=1, spikes=(Spike("db", 6, 8),))
    rows = [(3, 10, 0, 1, 200), (7, 11, 0, 1, 200), (7, 900, 0, 0, 200)]
    assert log.figures(scoring, Requests(*np.array(rows, float).T)) == {
        "other_site_calm_p90_ms": 10,
        "other_site_spike_p90_ms": 11,
        "calm_local_pct": 95,
        "calm_probe_pct": 3,
        "calm_swing_pct": 10,
    }
