import asyncio
import time

import msgspec
import numpy as np

from loadgen.samples import Requests
from testbed.live.deployment import Vitals
from testbed.live.serving import Pulse
from testbed.live.validity import generator_faults, machine_ticks, process_faults
from testbed.results import Scoring

SCORING = Scoring(slo_ms=150, duration_s=10, warmup_s=1, window_s=1, step_s=1)


def sent_late(start, stop):
    lag_ms = np.ones(1000)
    lag_ms[start:stop] = 60
    return Requests(np.arange(1000) / 100, lag_ms + 5, lag_ms, np.zeros(1000), np.full(1000, 200))


def test_a_generator_that_is_late_enough_to_set_the_p99_makes_a_run_invalid():
    assert generator_faults(sent_late(500, 505), SCORING) == []
    assert generator_faults(sent_late(0, 100), SCORING) == []
    assert generator_faults(sent_late(500, 590), SCORING) == [
        "the load generator was a bottleneck (10% of requests left over 50 ms late)"
    ]


def test_a_process_that_is_saturated_or_stalls_after_the_warm_up_makes_a_run_invalid():
    warm = dict.fromkeys(("busy", "stalled", "fine"), Vitals(cpu_s=5, stalled_s=3))
    end = {"busy": Vitals(14.5, 3), "stalled": Vitals(6, 5), "fine": Vitals(10, 3.05)}
    assert process_faults(warm, end, span_s=10) == [
        "busy was a bottleneck (it used 95% of a core)",
        "stalled was a bottleneck (it stalled for 2.0 s of 10 s)",
    ]


def test_cpu_steal_makes_a_run_invalid(tmp_path):
    (tmp_path / "stat").write_text("cpu  50 5 10 9000 70 2 3 30 0 0\ncpu0 1\n")
    assert (machine_ticks(tmp_path / "stat"), machine_ticks(tmp_path / "absent")) == ((100, 30), (0, 0))
    warm, end = {"app": Vitals(machine_ticks=(1000, 500))}, Vitals(machine_ticks=(2000, 590))
    assert process_faults(warm, {"app": end, "unseen before": end}, 10) == []
    assert process_faults(warm, {"app": Vitals(machine_ticks=(2000, 800))}, 10) == [
        "the hypervisor took 30% of the processor time that was wanted (CPU steal)"
    ]


def test_a_process_notices_that_it_was_held_up():
    async def stalled_s():
        pulse = Pulse(slo_s=0.15)
        async with pulse.running():
            await asyncio.sleep(0.01)
            time.sleep(0.3)
            await asyncio.sleep(0.03)
        return msgspec.json.decode((await pulse.healthz(None)).body, type=Vitals).stalled_s

    assert asyncio.run(stalled_s()) >= 0.2
