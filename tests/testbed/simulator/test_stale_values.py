"""`stale_if_slow` and `stale_while_revalidate`, simulated."""

import pytest

from loadgen.workload import Generated
from robinhood import ConfigError
from testbed.simulator import simulate
from tests.support.scenarios import scenario_of

# Everything fits, so every miss is an expiry.
PRICES = {"keys": 600, "zipf": 0, "ttl": 10, "workers": 2, "load_time": "10ms"}
SPIKE = {"backend": "prices", "start": 100, "hold": 60, "capacity": "15%"}


def run_of(spikes=(SPIKE,), duration=260, warmup=60, store="memory", central=None, **freshness):
    settings = {"duration": duration, "warmup": warmup, "store": store, "memory": "16MB", "central": central}
    return simulate(
        Generated(scenario_of({"prices": PRICES | freshness}, spikes=list(spikes), **settings)), "shared", 1
    )


@pytest.mark.parametrize("store", ["memory", "shm", "memcached"])
def test_it_rescues_a_backend_whose_misses_are_expiries(store):
    plain, rescued = run_of(store=store), run_of(store=store, stale_if_slow="5m")
    assert plain.slo_violation_pct > 25
    assert rescued.slo_violation_pct < 5


def test_nothing_is_stale_before_the_spike_or_a_while_after_it():
    assert run_of(spikes=(), stale_if_slow="5m").figures["stale_hits"] == 0
    assert run_of(warmup=200, stale_if_slow="5m").figures["stale_hits"] == 0


def test_recovery_is_no_stampede():
    """With every entry expired, four times the usual loads would be twice what the backend can take."""
    run = run_of(warmup=165, stale_if_slow="5m", load_time="20ms")
    assert (run.figures["stale_hits"] > 0, run.slo_violation_pct) == (True, 0)


def test_nothing_is_served_past_the_allowance():
    assert run_of(stale_if_slow="1s").slo_violation_pct > 25


def test_stale_while_revalidate_serves_stale_when_all_is_well():
    run = run_of(spikes=(), stale_while_revalidate="5m")
    assert (run.figures["misses"], run.figures["stale_hits"] >= run.figures["loaded_keys"] > 0) == (0, True)


def test_a_central_cache_is_refused():
    with pytest.raises(ConfigError, match="not simulated with"):
        run_of(stale_if_slow="5m", central={"memory": "64MB"})
