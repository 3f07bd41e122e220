import logging
import subprocess
import sys

import psutil
import pytest
import structlog
from hypothesis import given
from hypothesis import strategies as st

from robinhood._allocation.policies import POLICIES
from robinhood._allocation.policies.base import Decision, Policy, hold
from robinhood._config import build_config, layout
from robinhood._control.controller import Controller
from robinhood._control.embedded.memory import EmbeddedMemory
from robinhood._errors import ConfigError
from robinhood._units import MB
from robinhood._wire.reports import Access, Traffic, WorkerReport
from tests.support.controller import ControllerProcess, Worker
from tests.support.rbc import RbcServer, blocked_by, worker_report
from tests.support.waiting import eventually

BUDGET = 60 * MB


class Store:
    """Partitions that fill up to their `demand`, and that notice any moment spent over the budget."""

    def __init__(self, **demand):
        self.demand, self.limits, self.peak = demand, {}, 0

    def sizes(self):
        return {name: (limit, min(limit, self.demand.get(name, 0))) for name, limit in self.limits.items()}

    def resize(self, partition, limit_bytes):
        self.limits[partition] = limit_bytes
        self.peak = max(self.peak, sum(self.limits.values()))


def config(**settings):
    table = {"memory": BUDGET, "store": "memory", "policy": "robinhood", "interval": "50ms", "tax": "10%"}
    return build_config(table | settings, "test")


@given(st.lists(st.sampled_from("abcdefg")), st.sampled_from(list(POLICIES)), st.integers(0, BUDGET))
def test_backends_appear_in_any_order_inside_the_budget(names, policy, demand):
    store = Store(a=demand, c=BUDGET, shared=BUDGET)
    settings = config(policy=policy, backends={"a": {"min_memory": "20MB"}, "b": {"max_memory": "5MB"}})
    memory = EmbeddedMemory(settings, store)
    for name in names:
        memory.add_backend(name)
        memory.review_loans()
        assert store.limits[layout.partition_name(settings, name)] > 0
    assert store.peak <= BUDGET
    assert sum(store.limits.values()) > BUDGET - 10
    assert policy == "shared" or (store.limits["a"] >= 20 * MB and store.limits["b"] <= 5 * MB)


def test_memory_moves_to_the_blocking_backend_and_each_decision_is_logged(caplog):
    caplog.set_level(logging.INFO, "robinhood.controller")
    store, before = Store(a=BUDGET, b=BUDGET), structlog.is_configured()
    with Worker(config(), blocking="a", store=store) as worker:
        worker.link.add_backend("b")
        worker.link.add_backend("a")
        eventually(lambda: store.limits["a"] > 50 * MB)
        assert worker.advice.rbc_shares == {"a": 1}
        assert worker.status().backends["a"].hit_ratio == 0.75
    assert store.peak <= BUDGET
    assert "event='decision'" in caplog.text
    assert "reason='a has 100%" in caplog.text
    assert structlog.is_configured() == before
    assert not logging.getLogger("robinhood.controller").handlers


def test_idle_memory_is_lent_with_no_requests_at_all_and_is_called_back():
    store = Store(busy=BUDGET, small=MB)
    with Worker(config(backends={"busy": {}, "small": {}, "unused": {}}), store=store):
        eventually(lambda: store.limits["busy"] >= 55 * MB)
        store.demand["small"] = 15 * MB
        eventually(lambda: store.limits["small"] == 20 * MB)
    assert store.peak <= BUDGET


@pytest.mark.parametrize("settings", [{"policy": "static"}, {"mode": "observe"}])
def test_fixed_sizes_stay_fixed(settings):
    store = Store(a=BUDGET)
    with Worker(config(backends={"a": {"memory": "10MB"}, "b": {}}, **settings), "a", store) as worker:
        eventually(lambda: worker.status().rounds > 3)
    assert store.limits == {"a": 10 * MB, "b": 50 * MB}


def test_floors_that_exceed_the_budget_are_refused():
    with pytest.raises(ConfigError, match="need 80MB"):
        EmbeddedMemory(config(backends={name: {"min_memory": "40MB"} for name in "ab"}), Store())


def test_a_policy_sees_its_partitions_backends_together_and_their_shadow_hits(monkeypatch):
    class Spy(Policy):
        needs_shadow_hits = True

        def decide(self, state):
            seen.extend(state.partitions)
            return Decision(hold(state, "").limits, "watching", futile=frozenset(["both"]))

    seen = []
    monkeypatch.setitem(POLICIES, "spy", Spy)
    settings = config(policy="spy", interval="60s", backends={name: {"partition": "both"} for name in "ab"})
    controller = Controller(settings, EmbeddedMemory(settings, Store()), None, structlog.get_logger())
    rate = controller.advice.key_rate
    beyond_the_limit = [Access("b", key, MB // 8, False, 0) for key in range(round(BUDGET * rate / (MB // 8)) + 1)]
    controller.ingest(WorkerReport(key_rate=rate, accesses=[*beyond_the_limit, beyond_the_limit[0]]))
    controller.ingest(worker_report(blocked_by("a"), traffic={"a": Traffic(hits=1), "b": Traffic(hits=2)}))
    controller.run_round()
    (both,) = seen
    assert (both.blocking, both.local.hits, both.fleet.shadow_hits) == (10, 3, 1 / rate)
    assert [backend.futile for backend in controller.status().backends.values()] == [True, False]


APPLICATION = """
import os, sys, time
from robinhood._config import load_config
from robinhood._wire.reports import WorkerReport, pack_report
from robinhood._control.connect import open_link
from robinhood._stores.memory import MemoryStore

def connect():
    def collect():
        assert os.getpid() == owner
        return WorkerReport(["a"], pack_report(1000, 1).to_bytes(8, "little") * 100)
    owner = os.getpid()
    return open_link(load_config(sys.argv[1]), collect, lambda advice: None, MemoryStore())

def await_fleet(link):
    controller = link._controller
    rounds = controller.status().rounds
    while (status := controller.status()).rounds <= rounds or status.counts_from != "rbc-server" or not status.p99_ms:
        time.sleep(0.02)

link = connect()
await_fleet(link)
if (child := os.fork()) == 0:
    link.abandon()
    link = connect()
    await_fleet(link)
    link.close()
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
await_fleet(link)
assert "grpc" not in sys.modules
print("ready", flush=True)
time.sleep(600)
"""


@pytest.mark.parametrize("preamble", ["", "from gevent import monkey; monkey.patch_all()"], ids=["threads", "gevent"])
def test_the_rbc_server_is_reached_without_grpc_in_the_application_or_its_forks(short_dir, preamble):
    with RbcServer() as server:
        settings = f'memory = "8MB"\nstore = "memory"\ninterval = "100ms"\nrbc_server = "{server.address}"\n'
        files = ControllerProcess(short_dir, settings)
        command = [sys.executable, "-c", preamble + APPLICATION, files.file]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as application:
            try:
                assert application.stdout.readline() == "ready\n", application.stderr.read()
                assert files.status().pid == application.pid
                (relay,) = psutil.Process(application.pid).children()
                rounds = files.status().rounds
                relay.kill()
                # A round that was waiting for the relay's answer can outlast its replacement, and so hide the gap.
                eventually(
                    lambda: (now := files.answers()) and (now.counts_from == "local" or now.rounds > rounds + 50)
                )
                eventually(lambda: (now := files.answers()) and now.counts_from == "rbc-server", timeout_s=60)
            finally:
                application.kill()
            # The relay shares this pipe, so its end shows that the relay left with its parent.
            complaints = application.stderr.read().splitlines()
    assert all(line.startswith("event=") for line in complaints), "\n".join(complaints)
    assert sum("relay_stopped" in line or "controller_failed" in line for line in complaints) == 1
