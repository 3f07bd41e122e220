import json

import pytest

from loadgen.scenario import from_table
from robinhood._errors import ConfigError
from testbed.scenarios import find_scenario
from tests.support.command import robinhood
from tests.support.live import small_table, write_scenario

LOSS = {"backend": "kv", "start": "1.5s", "hold": "10s"}


def test_no_read_fails_when_a_replica_is_killed_under_dealer(tmp_path):
    backends = {name: {"uncacheable": "100%", "keys": 100} for name in ("kv", "other")}
    scenario = write_scenario(tmp_path, backends=backends, sites={"losses": [LOSS]})
    done = robinhood("experiment", scenario, "--router", "dealer", "--json", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (run,) = json.loads(done.stdout)["runs"]
    assert (run["router"], run["failed_requests"], run["wrong_values"]) == ("dealer", 0, 0)
    assert run["spike_p90_ms"] > 0
    assert {"time_to_leave_s", "other_site_spike_p90_ms"} <= run["figures"].keys()


@pytest.mark.parametrize("name", ["slow-replica", "lost-replica", "two-sites"])
def test_the_link_delay_is_that_of_two_real_regions(public_data, name):
    pings = dict(line.split(":")[::-1] for line in (public_data / "rtt" / "eu-west-1.dat").read_text().split())
    mean_ms = float(pings["eu-central-1"].split("/")[1])
    assert 1000 * find_scenario(name).sites.round_trip_s == pytest.approx(mean_ms, abs=0.05)


@pytest.mark.parametrize(
    ("sites", "problem"),
    [
        ({"names": ["only"]}, "two different names"),
        ({"round_trip": 24}, 'write milliseconds as "24ms"'),
        ({"routers": ["deeler"]}, "did you mean 'dealer'"),
        ({"one_sided": ["sqll"]}, "sites.one_sided: no backend 'sqll'; did you mean 'sql'"),
        ({"losses": [LOSS | {"start": "1h"}]}, "before the end of the run"),
        ({"losses": [LOSS, LOSS]}, "only once"),
    ],
)
def test_a_mistake_in_the_sites_table_is_named(sites, problem):
    with pytest.raises(ConfigError, match=problem):
        from_table(small_table(sites=sites), "test")
