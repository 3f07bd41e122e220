"""Whether a run measured the backends, or the testbed's own processes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from loadgen.samples import Requests
from testbed.live.deployment import Vitals
from testbed.results import Scoring

# A process that holds up more than this share of the requests can set the P99 by itself.
_MAX_LATE_SHARE = 0.01
# These processes have one event loop each, so one core is all that they can use.
_MAX_CPU_SHARE = 0.9
# Stolen time comes in slices too short to count as stalls, and lengthens every step of a request.
_MAX_STOLEN_SHARE = 0.1


def late_s(slo_s: float) -> float:
    """A delay of the testbed's own making matters from this length on."""
    return slo_s / 3


def machine_ticks(stat: Path = Path("/proc/stat")) -> tuple[int, int]:
    """See `Vitals`. Zeros where the system does not tell."""
    try:
        user, nice, system, _, _, irq, soft_irq, stolen = map(int, stat.read_text().split()[1:9])
    except (OSError, ValueError):
        return 0, 0
    return user + nice + system + irq + soft_irq + stolen, stolen


def generator_faults(requests: Requests, scoring: Scoring) -> list[str]:
    lags_ms = requests.lag_ms[requests.arrival_s >= scoring.warmup_s]
    if not len(lags_ms):
        return ["no request arrived after the warm-up"]
    limit_ms = late_s(scoring.slo_ms / 1000) * 1000
    late_share = float(np.mean(lags_ms > limit_ms))
    if late_share > _MAX_LATE_SHARE:
        return [f"the load generator was a bottleneck ({late_share:.0%} of requests left over {limit_ms:.0f} ms late)"]
    return []


def process_faults(first: Mapping[str, Vitals], last: Mapping[str, Vitals], span_s: float) -> list[str]:
    """From each process's vitals at both ends of the scored span."""
    faults = []
    for name, end in last.items():
        start = first.get(name, Vitals())
        cpu_share, stalled_s = (end.cpu_s - start.cpu_s) / span_s, end.stalled_s - start.stalled_s
        if cpu_share > _MAX_CPU_SHARE:
            faults.append(f"{name} was a bottleneck (it used {cpu_share:.0%} of a core)")
        elif stalled_s > _MAX_LATE_SHARE * span_s:
            faults.append(f"{name} was a bottleneck (it stalled for {stalled_s:.1f} s of {span_s:.0f} s)")
    spans = [np.subtract(last[name].machine_ticks, first[name].machine_ticks) for name in last.keys() & first]
    if (stolen_share := max((stolen / max(wanted, 1) for wanted, stolen in spans), default=0)) > _MAX_STOLEN_SHARE:
        faults.append(f"the hypervisor took {stolen_share:.0%} of the processor time that was wanted (CPU steal)")
    return faults
