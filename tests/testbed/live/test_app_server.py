import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest

from robinhood import Cache
from testbed.live import protocol
from testbed.live.app_server import MAX_BODY_BYTES
from testbed.live.deployment import Trial
from testbed.live.files import config_table
from testbed.live.parts import Backends, Controller, scenario_file
from testbed.live.processes import Processes, python_module
from testbed.live.values import make_value
from tests.support.http import client_for_threads
from tests.support.live import small_scenario, small_table
from tests.support.waiting import eventually

ODD_NAME = 'a "b"=/é.c'


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    backends = small_table()["backends"] | {ODD_NAME: {"requests": 0.5}}
    scenario, logs = small_scenario(backends=backends), tmp_path_factory.mktemp("logs")
    trial = Trial(scenario=scenario, policy="shared", store="memcached", folder=logs)
    with Processes(logs) as processes:
        backends, listen = Backends(processes, scenario, builtin=True), processes.free_address()
        controller = Controller(processes, "controller", config_table(trial, None, str(processes.scratch / "app")))
        options = "--config", controller.config_file, "--backends", backends.addresses["kv"], "--listen", listen
        controller.wait()
        processes.start("app", python_module("testbed.live.app_server", scenario_file(processes, scenario), *options))
        processes.wait_healthy("app", listen)
        with client_for_threads(f"http://{listen}") as http:
            yield SimpleNamespace(http=http, backends=backends, controller=controller)


def batch(*keys, cacheable=1, size_bytes=100):
    return {"U": list(keys), "S": [size_bytes] * len(keys), "C": [cacheable] * len(keys)}


def post(service, *stages):
    return service.http.post("/request", json={"t": 0, "d": list(stages)})


def cached(service, backend, key):
    with Cache.from_config(service.controller.config_file) as cache:
        return cache.backend(backend).get(key)


def test_a_request_in_the_authors_format_caches_its_reads_and_nothing_else(service):
    stages = {"kv": batch("a", "a", "b"), ODD_NAME: batch("k \r\n")}, {"sql": batch("live", cacheable=0)}
    assert post(service, *stages).json() == {"values": 4}
    # On a loaded machine the cache may time out, and then it stores nothing.
    eventually(lambda: post(service, *stages) and cached(service, "kv", "a") and cached(service, ODD_NAME, "k \r\n"))
    assert cached(service, "sql", "live") is None


def test_a_write_removes_its_key(service):
    eventually(lambda: post(service, {"sql": batch("w")}) and cached(service, "sql", "w"))
    write = {"sql": batch("w", "other") | {"W": [1, 0]}}
    eventually(lambda: post(service, write).json() == {"values": 2} and cached(service, "sql", "w") is None)


def test_a_wrong_value_in_the_cache_is_caught_and_counted(service):
    with Cache.from_config(service.controller.config_file) as cache:
        planted = make_value("kv", "another key", 100, bytes(24))
        eventually(
            lambda: cache.backend("kv").set("x", planted) and post(service, {"kv": batch("x")}).status_code == 500
        )
    assert service.http.get("/healthz").json()["wrong_values"] == 1


def test_it_serves_the_scenarios_request_types(service):
    types = service.http.get("/types").json()
    assert sorted(len(kind["backends"]) for kind in types) == [3, 4]
    assert sum(kind["share"] for kind in types) == pytest.approx(1)
    assert all(service.http.get(f"/types/{kind['type']}").json()["values"] >= len(kind["backends"]) for kind in types)
    assert service.http.get("/types/2").status_code == 404


def test_bad_requests_are_refused_with_the_reason(service):
    assert "did you mean 'sql'" in post(service, {"sqll": batch("a")}).json()["error"]
    assert "one length" in post(service, {"kv": batch("a") | {"S": []}}).json()["error"]
    assert "bytes in all" in post(service, {"kv": batch("a", size_bytes=2**30)}).json()["error"]
    assert service.http.post("/request", content=b"\xff{").status_code == 400
    assert service.http.post("/request", content=b" " * (MAX_BODY_BYTES + 1)).status_code == 413
    assert post(service).json() == {"values": 0}


def test_the_admin_route_delays_one_backend_and_refuses_nonsense(service):
    admin = f"http://{service.backends.admins['backends']}/backends"
    service.backends.change({"matrix": protocol.Change(quota=0.5, delay_s=0.3)})
    began_s = time.monotonic()
    assert post(service, {"matrix": batch("slow", cacheable=0)}).is_success
    assert time.monotonic() - began_s >= 0.29
    service.backends.change({"matrix": protocol.Change(delay_s=0)})
    for nonsense in ({"kv": {"quota": 0}}, {"kv": {"qota": 0.5}}, {"kv": {"quota": 0.5}, "nobody": {}}):
        assert service.http.put(admin, json=nonsense).status_code == 400
    state = service.http.get(admin).json()
    assert (state["matrix"], state["kv"]) == ({"quota": 0.5, "delay_s": 0}, {"quota": 1, "delay_s": 0})


def test_a_load_that_is_shed_fails_no_request_and_is_not_cached(service):
    workers, wrong_before = (
        small_scenario().backends["sql"].workers,
        service.http.get("/healthz").json()["wrong_values"],
    )
    keys = [f"burst {number}" for number in range(workers + 3)]
    # Each load then takes longer than the next may wait.
    service.backends.change({"sql": protocol.Change(quota=small_scenario().backends["sql"].load_time_s / 6)})
    with ThreadPoolExecutor(len(keys)) as threads:
        answers = list(threads.map(lambda key: post(service, {"sql": batch(key)}).json(), keys))
    service.backends.change({"sql": protocol.Change(quota=1)})
    shed = [key for key, answer in zip(keys, answers, strict=True) if answer == {"values": 0}]
    assert shed
    assert {cached(service, "sql", key) for key in shed} == {None}
    assert service.http.get("/healthz").json()["wrong_values"] == wrong_before


def test_a_load_for_an_unknown_backend_is_refused(service):
    channel = grpc.insecure_channel(service.backends.addresses["kv"], protocol.CHANNEL_OPTIONS)
    with channel, pytest.raises(grpc.RpcError, match="no backend 'nobody'"):
        protocol.load_method(channel)(protocol.Load("nobody", ["k"], [1]))
