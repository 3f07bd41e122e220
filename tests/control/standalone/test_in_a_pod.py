"""What a sidecar needs: users that differ, either address family, and restarts of the whole container."""

import os
import signal
import socket
from contextlib import closing
from pathlib import Path

import httpx
import pytest

from rbc_server.server import _bind
from robinhood import Cache
from robinhood._config import build_config, layout
from robinhood._control.metrics import MetricsServer
from tests.support.controller import ControllerProcess
from tests.support.servers import free_port
from tests.support.waiting import eventually

SETTINGS = 'memory = "32MB"\n{}\n[backends.a]\n'


def get(address, path):
    return httpx.get(f"http://{address}{path}", trust_env=False, verify=False, timeout=30)


def become_a_stranger(folder, monkeypatch):
    """Only root can really change user. Root's own folders are trusted, so it gives this one away."""
    if os.geteuid() == 0:
        os.chown(folder, 65532, 65532)
    for name, value in {"geteuid": 4242, "getegid": 4242, "getgroups": []}.items():
        monkeypatch.setattr(os, name, lambda value=value: value)


@pytest.mark.parametrize(("store", "trusts"), [("memcached", True), ("redis", True), ("memcached", False)])
def test_another_user_has_the_cache_only_if_all_are_trusted_and_is_told_why_not(
    short_dir, monkeypatch, caplog, store, trusts
):
    settings = SETTINGS.format(f'store = "{store}"\ntrust_all_users = {str(trusts).lower()}')
    with ControllerProcess(short_dir, settings) as controller:
        folder = Path(controller.config.runtime_dir)
        assert folder.stat().st_mode & 0o777 == (0o775 if trusts else 0o770)
        assert [path.stat().st_mode & 0o777 for path in folder.glob("*.sock")] == [0o666 if trusts else 0o660] * 2
        become_a_stranger(folder, monkeypatch)
        with Cache.from_config(controller.file) as cache:
            values = [cache.backend("a").get(1, lambda _, value=value: value) for value in ("first", "second")]
    assert values == ["first", "first" if trusts else "second"]
    assert ("runs as user 4242 with groups [4242]" in caplog.text) != trusts
    assert "is missing" not in caplog.text


def test_each_reason_to_refuse_a_folder_is_named_even_if_all_users_are_trusted(short_dir):
    folder = short_dir / "run"
    config = build_config({"memory": "32MB", "runtime_dir": str(folder), "trust_all_users": True}, "test")
    assert "is missing" in layout.runtime_dir_problem(config)
    folder.mkdir()
    folder.chmod(0o777)
    assert "open to all users for writing" in layout.runtime_dir_problem(config)


@pytest.mark.parametrize("store", ["shm", "memory"])
def test_a_store_without_servers_is_never_opened_to_other_users(store):
    config = build_config({"memory": "32MB", "store": store, "app": "shop", "trust_all_users": True}, "test")
    assert layout.socket_mode(config) == 0o660


@pytest.mark.parametrize("has_ipv6", {socket.has_dualstack_ipv6(), False})
def test_the_ipv6_wildcard_serves_each_family_that_the_kernel_has(monkeypatch, has_ipv6):
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: has_ipv6)
    with (
        closing(MetricsServer("[::]:0", lambda: None, lambda: True)) as metrics,
        _bind("--http", ("::", 0), guarded=True) as page,
    ):
        assert {metrics.socket.family, page.family} == {socket.AF_INET6 if has_ipv6 else socket.AF_INET}
        assert get(f"127.0.0.1:{metrics.server_address[1]}", "/healthz").is_success
        socket.create_connection(("127.0.0.1", page.getsockname()[1])).close()


def test_the_metrics_show_that_the_whole_container_was_killed(short_dir):
    address = f"127.0.0.1:{free_port()}"

    def started_s():
        lines = get(address, "/metrics").text.splitlines()
        return [float(line.split()[1]) for line in lines if line.startswith("robinhood_process_start_time_seconds")]

    with ControllerProcess(short_dir, SETTINGS.format(f'[controller]\nlisten = "{address}"')) as controller:
        first = eventually(started_s)
        assert started_s() == first
        os.killpg(controller.process.pid, signal.SIGKILL)
        controller.process.wait()
        eventually(lambda: not controller.servers())
        controller.start()
        assert eventually(started_s) > first


def test_a_server_that_was_open_to_all_users_is_not_adopted_once_they_are_no_longer_trusted(short_dir):
    with ControllerProcess(short_dir, SETTINGS.format("trust_all_users = true")) as controller:
        before = controller.servers()
        controller.process.kill()
        controller.process.wait()
        controller.configure(SETTINGS.format(""))
        controller.start()
        assert not before & controller.servers()
