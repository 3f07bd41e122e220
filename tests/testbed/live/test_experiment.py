"""Whole experiments, through the command. They assert what happened, never how fast."""

import json
import lzma
import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import tomli_w

from loadgen.samples import SampleReader
from loadgen.workload import Generated
from testbed.commands.demo import demo
from testbed.results import load_result
from testbed.scenarios import find_scenario
from testbed.simulator import simulate
from tests.support.command import ROBINHOOD, robinhood
from tests.support.live import small_scenario, small_table, write_scenario
from tests.support.waiting import eventually

RUN_FIELDS = {"policy", "slo_violation_pct", "max_p99_ms", "median_p99_ms", "spike_p90_ms", "spike_p99_ms"}


@pytest.mark.timeout(400)
def test_an_experiment_runs_through_locust_on_all_three_real_backends(tmp_path):
    backends = small_table()["backends"]
    backends["sql"] |= {"uncacheable": 1, "load_time": "4ms", "variation": 0, "workers": 100}
    spikes = [{"backend": "sql", "start": "1.5s", "hold": "1.5s", "capacity": "1%"}]
    scenario = {"app_servers": 2, "backends": backends, "spikes": spikes}
    arguments = write_scenario(tmp_path, **scenario), "--policy", "shared,robinhood", "--out", "out", "--json"
    finished = robinhood("experiment", *arguments, cwd=tmp_path)

    assert finished.returncode == 0, finished.stderr
    printed = json.loads(finished.stdout)
    assert printed["setup"]["Backends"] == "Redis: kv; MariaDB: sql; NumPy recommender: matrix"
    assert [run["policy"] for run in printed["runs"]] == ["shared", "robinhood"]
    planned = len(list(Generated(small_scenario(**scenario)).requests(1)))
    for run in printed["runs"]:
        assert run.keys() >= RUN_FIELDS
        assert (run["failed_requests"], run["wrong_values"]) == (0, 0)
        # At 1% of its capacity, the backend takes 400 ms over 4 ms of work.
        assert run["spike_p99_ms"] >= 399
        samples = SampleReader()
        samples.feed((tmp_path / "out" / run["policy"] / "samples.csv").read_bytes())
        assert (len(samples.requests().target), set(samples.requests().target)) == (planned, {0, 1})
    shared, partitioned = load_result(tmp_path / "out").runs
    assert list(shared.trends.limit_bytes.curves) == ["shared"]
    assert list(partitioned.trends.limit_bytes.curves) == ["kv", "sql", "matrix"]
    assert 0 < partitioned.hit_ratios["kv"] < 1
    assert find_scenario(tmp_path / "out/scenario.toml") == small_scenario(**scenario)
    assert "<svg" in (tmp_path / printed["report"]).read_text()


@pytest.mark.timeout(200)
def test_app_servers_share_a_central_cache_as_the_simulator_says(tmp_path):
    backends = {"db": {"kind": "matrix", "batch": 2, "keys": 120, "zipf": 0, "load_time": "1ms"}}
    scenario = {"app_servers": 2, "store": "memory", "warmup": 0, "backends": backends, "central": {"memory": "16MB"}}
    arguments = write_scenario(tmp_path, **scenario), "--policy", "adaptive", "--out", "out"
    finished = robinhood("experiment", *arguments, cwd=tmp_path)

    assert finished.returncode == 0, finished.stderr
    result = load_result(tmp_path / "out")
    (run,) = result.runs
    assert (run.failed_requests, run.wrong_values) == (0, 0)
    assert result.central == small_scenario(**scenario).central
    simulated = simulate(Generated(small_scenario(**scenario)), "adaptive", 1)
    assert run.hit_ratios == pytest.approx(simulated.hit_ratios, abs=0.1)
    assert list(run.trends.limit_bytes.curves) == ["db"]


def test_without_memcached_the_demo_says_so_and_replays_a_trace_in_shared_memory(tmp_path, monkeypatch, capfd):
    (tmp_path / "demo.toml").write_text(tomli_w.dumps(small_table(duration="2s")))
    lines = (json.dumps({"t": n, "d": [{"mine": {"U": [f"k{n % 3}"], "S": [500], "C": [1]}}]}) for n in range(9))
    (tmp_path / "trace.xz").write_bytes(lzma.compress("\n".join(lines).encode()))
    monkeypatch.setattr("testbed.scenarios.LIBRARY", tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    # Meant for the user's own service, so the demo must not pick it up.
    monkeypatch.setenv("ROBINHOOD_MEMORY", "nonsense")
    demo(policy="robinhood", trace=tmp_path / "trace.xz", out=tmp_path / "out", as_json=True)

    out, err = capfd.readouterr()
    printed = json.loads(out)
    assert "memcached is not installed" in err
    assert printed["store"] == "shm"
    (run,) = printed["runs"]
    assert (run["failed_requests"], run["wrong_values"]) == (0, 0)
    assert run["hit_ratios"]["mine"] > 0.5


@contextmanager
def running(folder):
    """An experiment under load, and all its processes. Afterwards none may be left, nor their scratch folder."""
    scenario = write_scenario(folder, duration="10min", rate=5, backends={"kv": {"keys": 10}})
    command = [ROBINHOOD, "experiment", scenario, "--policy", "shared", "--out", "out"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True, process_group=0) as runner:
        try:
            samples = folder / "out/shared/samples.csv"
            eventually(lambda: runner.poll() is not None or (samples.exists() and samples.stat().st_size), 150)
            children = psutil.Process(runner.pid).children(recursive=True)
            assert {"memcached", "redis-server"} <= {child.name() for child in children}
            scratch = Path(next(child for child in children if child.name() == "redis-server").cwd())
            yield runner, children
            eventually(lambda: not any(map(is_alive, children)), timeout_s=60)
            assert not scratch.parent.exists()
        finally:
            runner.kill()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_the_runner(tmp_path, number):
    with running(tmp_path) as (runner, _):
        os.killpg(runner.pid, number)
        assert "Traceback" not in runner.communicate(timeout=60)[1]
        assert runner.returncode != 0


# The controller leaves its memcached behind for a successor, and Redis is a child of the backend, not of the runner.
@pytest.mark.parametrize(("word", "name"), [("controller", "controller-1"), ("redis-server", "redis-server")])
def test_a_process_that_dies_ends_the_run_with_the_name_of_its_log_and_leaves_no_orphan(tmp_path, word, name):
    with running(tmp_path) as (runner, children):
        next(child for child in children if word in (child.name(), *child.cmdline())).kill()
        errors = runner.communicate(timeout=60)[1]
    assert f"{name} was killed by signal 9. Its log is " in errors
    assert f"out/shared/{name}.log" in errors


def test_a_central_cache_that_redis_cannot_run_in_is_refused(tmp_path):
    finished = robinhood("experiment", write_scenario(tmp_path, central={"memory": "1MB"}), cwd=tmp_path)
    assert (finished.returncode, finished.stdout) == (1, "")
    assert "central.memory: Redis needs at least 4MB" in finished.stderr


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["demo", "--policy", "shared,robinhod"], "--policy: unknown value 'robinhod'; did you mean 'robinhood'?"),
        (["demo", "--trace", "bad.jsonl"], "bad.jsonl, line 2"),
        (["demo", "--store", "memcached", "--memory", "20MB"], "20MB is too small"),
        (["experiment", "laptop", "--router", "dealer"], "no [sites] table"),
        (["experiment", "small.toml"], "at most 20,000,000 requests"),
    ],
)
def test_mistakes_are_named_before_anything_starts(tmp_path, arguments, complaint):
    (tmp_path / "bad.jsonl").write_text('{"t": 0, "d": []}\n{"t": 1\n')
    write_scenario(tmp_path, rate=1e6, duration="1h")
    finished = robinhood(*arguments, "--out", "out", cwd=tmp_path)
    assert (finished.returncode, finished.stdout) == (1, "")
    assert complaint in finished.stderr
    assert not (tmp_path / "out").exists()
