import os
import signal

import pytest
import redis

from robinhood import Cache
from robinhood._units import MB
from tests.support import servers
from tests.support.command import robinhood
from tests.support.controller import ControllerProcess, Worker, fill_memcached, memcached_at
from tests.support.waiting import eventually

FAST = 'policy = "robinhood"\ninterval = "100ms"\ntax = "10%"\n'


def settings(memory="48MB", backends="ab", more=""):
    return f'memory = "{memory}"\n{FAST}{more}\n' + "".join(f"[backends.{name}]\n" for name in backends)


def attached(memory, store, more="", **addresses):
    tables = "".join(f'[backends.{name}]\naddress = "{address}"\n' for name, address in addresses.items())
    return f'memory = "{memory}"\nstore = "{store}"\n{FAST}{more}\n{tables}'


def refusal(folder, text, **options):
    file = folder / "robinhood.toml"
    file.write_text(f'runtime_dir = "run"\n{text}')
    result = robinhood("controller", "--config", file, **options)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr.splitlines()[-1]


@pytest.mark.parametrize("store", ["memcached", "redis"])
def test_servers_are_restarted_adopted_after_a_crash_and_gone_after_ctrl_c(short_dir, store):
    with ControllerProcess(short_dir, settings(more=f'store = "{store}"')) as controller:
        first = controller.pids()
        os.kill(first["a"], signal.SIGKILL)
        eventually(lambda: (a := controller.status().partitions["a"]).restarts == 1 and not a.problem)
        running = controller.pids()
        assert running["b"] == first["b"]

        controller.stop(signal.SIGKILL)
        controller.start()
        assert controller.pids() == running
        assert controller.servers() == set(running.values())

        os.kill(running["b"], signal.SIGKILL)
        eventually(lambda: (b := controller.status().partitions["b"]).restarts == 1 and not b.problem)
        assert controller.limits() == {"a": 24 * MB, "b": 24 * MB}

        os.kill(running["a"], signal.SIGSTOP)
        os.killpg(controller.process.pid, signal.SIGINT)
        assert controller.process.wait(60) == 0
        assert controller.servers() == set()
        assert "Traceback" not in controller.log.read_text()


def test_a_second_controller_is_refused_and_disturbs_nothing(short_dir):
    with ControllerProcess(short_dir, settings()) as controller:
        pids = controller.pids()
        second = robinhood("controller", "--config", controller.file)
        assert second.returncode == 1
        assert f"a controller (process {controller.process.pid}) is already running" in second.stderr
        assert controller.servers() == set(pids.values())
        assert controller.pids() == pids


def test_a_restart_keeps_the_sizes_and_follows_a_changed_configuration(short_dir):
    with ControllerProcess(short_dir, settings("72MB", "abc")) as controller:
        address = controller.status().partitions["a"].address
        fill_memcached(address, 26 * MB)
        with Worker(controller.config, blocking="a"):
            # The rule stops by itself when the partition has 30% more than it uses.
            eventually(lambda: controller.limits()["a"] > 31 * MB)
        controller.wait_rounds(3)
        learned = controller.limits()
        controller.stop()
        controller.start()
        assert controller.limits() == learned

        fill_memcached(address, 34 * MB)
        before = controller.pids()
        controller.stop(signal.SIGKILL)
        controller.configure(settings("48MB", "abd"))
        controller.start()
        limits, after = controller.limits(), controller.pids()
        assert sum(limits.values()) == 48 * MB
        assert limits["a"] > limits["d"] > limits["b"]
        assert (after["a"], after["b"]) == (before["a"], before["b"])
        assert controller.servers() == set(after.values())
        with memcached_at(address) as client:
            assert client.stats()[b"curr_items"] > 0
            assert client.stats("slabs")[b"total_malloced"] <= limits["a"]


def test_attached_servers_are_resized_but_never_stopped_or_flushed(short_dir):
    with servers.memcached("-m", 96) as a, servers.memcached("-m", 32) as b:
        fill_memcached(a.address, MB)
        with ControllerProcess(short_dir, attached("64MB", "memcached", a=a.address, b=b.address)) as controller:
            assert controller.limits() == {"a": 48 * MB, "b": 16 * MB}
            a.kill()
            eventually(lambda: controller.status().partitions["a"].problem)
            a.start()
            fill_memcached(a.address, MB)
            eventually(lambda: not controller.status().partitions["a"].problem and controller.limits()["a"] == 48 * MB)
            assert controller.stop() == 0
        with memcached_at(a.address) as client:
            assert client.get("k20000-0") == b"x" * 20_000
            assert client.stats()[b"limit_maxbytes"] == 48 * MB


def test_an_attached_redis_may_start_after_the_controller_and_is_made_to_evict(short_dir):
    server = servers.redis()
    with (
        ControllerProcess(short_dir, attached("32MB", "redis", a=server.address)) as controller,
        server,
        redis.Redis(port=server.port, host="127.0.0.1") as client,
    ):
        for _ in range(2):
            eventually(lambda: client.info("memory")["maxmemory"] == 32 * MB)
            eventually(lambda: client.info("memory")["maxmemory_policy"] == "allkeys-lru")
            server.kill()
            server.start()
        assert controller.events("server_problem")


def test_observe_mode_says_what_it_would_do_and_resizes_nothing(short_dir):
    with servers.memcached("-m", 16) as a, servers.memcached("-m", 64) as b:
        fill_memcached(a.address, 18 * MB)
        text = attached("64MB", "memcached", 'mode = "observe"', a=a.address, b=b.address)
        with ControllerProcess(short_dir, text) as controller, Worker(controller.config, blocking="a"):
            eventually(lambda: controller.status().partitions["a"].target_bytes > 20 * MB)
            controller.wait_rounds(3)
            assert controller.limits() == {"a": 16 * MB, "b": 64 * MB}
            assert controller.status().moved_bytes == 0
            assert any(event["moved_bytes"] and not event["applied"] for event in controller.events("decision"))


@pytest.mark.parametrize(
    ("server", "store", "cause"),
    [
        (lambda: servers.redis("--rename-command", "CONFIG", ""), "redis", "CONFIG SET must be allowed"),
        (lambda: servers.memcached("-o", "no_slab_reassign"), "memcached", "cannot move pages"),
    ],
)
def test_a_server_that_cannot_be_resized_is_named(short_dir, server, store, cause):
    with server() as running:
        message = refusal(short_dir, attached("32MB", store, ads=running.address))
    assert "partition 'ads'" in message
    assert f"{running.address} cannot be resized" in message
    assert cause in message


def test_a_redis_that_holds_data_it_must_not_evict_is_left_alone(short_dir):
    with servers.redis() as server, redis.Redis(port=server.port, host="127.0.0.1") as client:
        client.set("order", "precious")
        assert "maxmemory-policy (noeviction)" in refusal(short_dir, attached("32MB", "redis", a=server.address))
        memory = client.info("memory")
        assert (memory["maxmemory"], memory["maxmemory_policy"]) == (0, "noeviction")


def test_a_budget_that_is_too_small_is_refused_with_the_figure_needed(short_dir):
    assert "30MB is too small for 3 memcached partition(s), which need 36MB" in refusal(
        short_dir, settings("30MB", "abc")
    )


def test_static_sizes_may_be_as_small_as_those_that_a_policy_reaches(short_dir):
    text = 'memory = "32MB"\npolicy = "static"\n[backends.a]\nmemory = "8MB"\n[backends.b]\nmemory = "24MB"\n'
    with ControllerProcess(short_dir, text) as controller:
        assert controller.limits() == {"a": 8 * MB, "b": 24 * MB}


def test_a_missing_memcached_is_explained(short_dir):
    assert "memcached is not installed" in refusal(short_dir, settings(), env={"PATH": str(short_dir)})


@pytest.mark.parametrize(
    ("store", "options", "cure"),
    [
        ("redis", ["--save", "3600", "1"], 'set save ""'),
        ("redis", ["--appendonly", "yes"], "set appendonly no"),
        ("memcached", ["-C"], "without -C"),
    ],
)
def test_a_server_that_would_be_unsafe_is_refused_with_the_setting_to_change(short_dir, store, options, cure):
    with getattr(servers, store)(*options, *["--dir", short_dir] * (store == "redis")) as server:
        message = refusal(short_dir, attached("32MB", store, ads=server.address))
    assert (cure in message, "observe" in message) == (True, False)


def test_redis_is_made_to_spare_bookkeeping_for_as_long_as_all_entries_expire(short_dir):
    def policy():
        return client.info("memory")["maxmemory_policy"]

    with servers.redis("--maxmemory-policy", "allkeys-random") as server, redis.Redis(port=server.port) as client:
        text = attached("4MB", "redis", a=server.address)
        with ControllerProcess(short_dir, text) as controller, Cache.from_config(controller.file) as cache:
            backend = cache.backend("a")
            eventually(lambda: backend.set("k", 1) and policy() == "volatile-lru")
            generation = client.get(backend._state.generation_key)
            for key in range(3000):
                client.set(f"churn {key}", b"x" * 10_000, ex=3600)
            assert client.get(backend._state.generation_key) == generation
        with ControllerProcess(short_dir, text):
            client.mset({f"an earlier release's {key}": 1 for key in range(10)})
            eventually(lambda: policy() == "allkeys-lru")
