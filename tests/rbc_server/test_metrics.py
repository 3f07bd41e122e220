import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client import generate_latest

from robinhood._control.metrics import StatusMetrics
from robinhood._units import MB
from robinhood._wire.reports import Traffic
from robinhood._wire.round_summary import PartitionSummary, RoundSummary
from robinhood._wire.status import Status
from tests.support.rbc import blocked_by, rbc_client, worker_report
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]
ALERTS = ROOT / "k8s" / "alerts.yaml"
AWKWARD = 'a "quoted" \\ name}'


def promtool(*arguments, text=None):
    checked = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def families(text):
    return set(re.findall(r"^# TYPE (robinhood_\w+)", text, re.MULTILINE))


def test_metrics_show_the_fleet_and_pass_promtool(server, app):
    partition = PartitionSummary("ads", (AWKWARD,), MB, MB, MB, futile=True)
    with rbc_client(server, app=app, slo="150ms") as client:
        client.publish(RoundSummary((partition,), "a reason"))
        client.send([worker_report(blocked_by(AWKWARD), traffic={AWKWARD: Traffic(hits=1, misses=3)}, dropped=7)])
    eventually(lambda: server.metric("robinhood_fleet_rbc_share", app=app, backend=AWKWARD) == 1)
    assert server.metric("robinhood_fleet_p99_seconds", app=app) == pytest.approx(0.1, abs=0.001)
    assert server.metric("robinhood_fleet_slo_seconds", app=app) == 0.15
    assert server.metric("robinhood_fleet_hit_ratio", app=app) == 0.25
    assert server.metric("robinhood_fleet_memory_futile", app=app) == 1
    assert server.metric("robinhood_rbc_server_worker_dropped_reports_total", app=app) == 7
    promtool("check", "metrics", text=server.get("/metrics").text)


def test_an_idle_application_has_no_latency_rather_than_a_good_one(server, app):
    with rbc_client(server, app=app) as client:
        eventually(client.counts)
    assert server.metric("robinhood_fleet_controllers", app=app) == 1
    assert server.metric("robinhood_fleet_p99_seconds", app=app) is None


def test_each_alert_fires_when_it_should_and_only_then():
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", Path(__file__).with_name("alert_cases.yaml"))


def test_the_alerts_and_the_manual_name_the_metrics_that_exist(server):
    served = families(server.get("/metrics").text)
    status = Status("shop", "memcached", "static", "control", 1, MB)
    of_controller = families(generate_latest(StatusMetrics(status, has_rbc_server=True, started_s=1)).decode())
    assert set(re.findall(r"robinhood_\w+", ALERTS.read_text())) <= served | of_controller
    assert set(re.findall(r"`(robinhood_\w+)`", (ROOT / "docs" / "rbc-server.md").read_text())) == served
