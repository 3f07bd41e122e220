"""Real worker processes on one pool, and who controls it."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import httpx
import psutil
import pytest

from robinhood import Cache
from robinhood._config import layout, load_config
from robinhood._control.status_client import fetch_status
from robinhood._errors import ServiceError
from robinhood._units import MB
from tests.support import servers
from tests.support.command import robinhood
from tests.support.controller import ControllerProcess
from tests.support.rbc import RbcServer
from tests.support.waiting import eventually

SETTINGS = 'memory = "8MB"\nstore = "shm"\napp = "shop"\ninterval = "100ms"\npolicy = "robinhood"\ntax = "5%"\n'


class Host:
    def __init__(self, folder, stack):
        self.folder, self._stack, self.file = folder, stack, folder / "robinhood.toml"
        self.configure()

    def configure(self, more=""):
        self.file.write_text(f'runtime_dir = "run"\n{SETTINGS}{more}')
        self.config = load_config(self.file)

    def start(self, count=1):
        worker = "tests.control.elected.worker", self.file
        workers = [self._stack.enter_context(servers.Worker(*worker, log=self.folder / "log")) for _ in range(count)]
        return {worker.process.pid: worker for worker in workers}

    def status(self, holds=lambda status: status.requests):
        def answer():
            with suppress(ServiceError):
                return holds(status := fetch_status(self.config)) and status

        return eventually(answer, timeout_s=60)


@pytest.fixture
def host(pool_dir):
    with ExitStack() as stack:
        yield Host(pool_dir, stack)
    assert "Traceback" not in (pool_dir / "log").read_text()


def slow_has_most(status):
    return "slow" in status.backends and status.partitions["slow"].target_bytes > 6 * MB


def test_a_worker_moves_memory_and_another_carries_on_when_it_goes(host):
    workers = host.start(4)
    status = host.status(lambda status: slow_has_most(status) and status.backends["slow"].used_bytes > 5 * MB)
    for end in (servers.Worker.kill, servers.Worker.stop, servers.Worker.freeze):
        end(workers.pop(status.pid))
        status = host.status(lambda status: status.pid in workers and len(status.backends) == 2)
        assert status.partitions["slow"].target_bytes > 5 * MB


def test_a_frozen_controller_steps_down_when_it_wakes(host):
    workers = host.start(2)
    frozen = workers.pop(host.status().pid)
    frozen.freeze()
    successor = workers[host.status(lambda status: status.pid in workers and status.requests).pid]
    frozen.thaw()
    successor.kill()
    host.status(lambda status: status.pid == frozen.process.pid and status.requests)


def test_the_command_takes_the_role_and_gives_it_back(host):
    listen = f"127.0.0.1:{servers.free_port()}"
    host.configure(more := f'[controller]\nlisten = "{listen}"')
    workers = host.start(2)
    host.status()
    with ControllerProcess(host.folder, SETTINGS + more) as controller:
        host.status(lambda status: status.pid == controller.process.pid and slow_has_most(status))
        eventually(
            lambda: any(each.status == "LISTEN" for each in psutil.Process(controller.process.pid).net_connections())
        )
        robinhood("remove", "--config", host.file)
        assert "already running" in robinhood("controller", "--config", host.file).stderr
        assert controller.stop(signal.SIGTERM) == 0
    host.status(lambda status: status.pid in workers)


def test_status_record_metrics_and_the_rbc_server_work(host, tmp_path):
    assert "has no pool" in robinhood("status", "--config", host.file).stderr
    with RbcServer() as server:
        listen = f"127.0.0.1:{servers.free_port()}"
        host.configure(f'rbc_server = "{server.address}"\n[controller]\nlisten = "{listen}"')
        workers = host.start(2)

        def scraped():
            with suppress(httpx.HTTPError):
                return (
                    'robinhood_rbc_server_connected{app="shop"} 1'
                    in httpx.get(f"http://{listen}/metrics", trust_env=False).text
                )

        eventually(scraped, timeout_s=60)
        workers[host.status().pid].kill()
        eventually(scraped, timeout_s=60)
        assert "8MB of shm" in robinhood("status", "--config", host.file).stdout
        recorded = robinhood("record", tmp_path / "recording", "--config", host.file, "--duration", "1s")
        assert recorded.returncode == 0, recorded.stderr
    assert json.loads((tmp_path / "recording").read_text().partition("\n")[0])["store"] == "shm"


@pytest.mark.parametrize("size_mb", [4, 24])
def test_entries_outlive_a_deploy_that_changes_the_memory(host, size_mb):
    program = """
import pathlib, sys, time
from robinhood import Cache
backend = Cache.from_config(sys.argv[1]).backend("a")
backend.get_many(range(5000), dict.fromkeys)
while [p.stat().st_size for p in pathlib.Path(sys.argv[2]).glob("pool.*")] != [int(sys.argv[3])]:
    time.sleep(0.05)
print(len(backend.get_many(range(5000))), backend._state.counters.misses)
"""
    (host.folder / "log").touch()

    def run(size_mb):
        command = [sys.executable, "-c", program, host.file, layout.runtime_dir(host.config), str(size_mb * MB)]
        return subprocess.check_output(command, env={"ROBINHOOD_MEMORY": f"{size_mb}MB"}, text=True, timeout=100)

    assert (run(8), run(size_mb)) == ("5000 5000\n", "5000 0\n")


def test_a_script_with_other_settings_leaves_the_seat_to_the_services_workers(host):
    workers = host.start(2)
    first = host.status().pid
    with Cache(memory="2MB", store="shm", app="shop", runtime_dir=host.config.runtime_dir) as script:
        script.backend("report").set("k", 1)
        host.status(lambda status: "report" in status.partitions)
        workers.pop(first).stop()
        assert host.status(lambda status: status.pid != first).pid in workers
    host.status(lambda status: status.partitions.keys() == {"quick", "slow"})


def test_limits_outlast_a_script_that_runs_while_the_service_is_down(host):
    (worker,) = host.start().values()
    host.status(slow_has_most)
    worker.stop()
    with Cache.from_config(host.file) as script:
        script.backend("quick").get("k")
        assert (
            host.status(lambda status: status.pid == os.getpid() and status.rounds > 3).partitions["slow"].target_bytes
            > 5 * MB
        )


def test_a_forked_child_keeps_none_of_the_controllers_sockets(host):
    program = """
import os, sys, time, psutil
from robinhood import Cache
cache = Cache.from_config(sys.argv[1])
cache.backend("a").get("k")
while not psutil.Process().net_connections("tcp"):
    time.sleep(0.01)
if not os.fork():
    print([each for each in psutil.Process().net_connections("all") if each.laddr], flush=True)
    os._exit(0)
os.wait()
"""
    (host.folder / "log").touch()
    host.configure(f'[controller]\nlisten = "127.0.0.1:{servers.free_port()}"')
    assert subprocess.check_output([sys.executable, "-c", program, host.file], text=True, timeout=100) == "[]\n"
