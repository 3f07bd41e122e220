import os
import random
import resource
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from robinhood import Cache, ConfigError
from robinhood._config import layout, load_config
from robinhood._errors import ServiceError
from robinhood._stores.shm import files, writer
from robinhood._stores.shm import pool as pool_module
from robinhood._units import MB
from tests.support.command import robinhood
from tests.support.waiting import eventually


def file_of(pool, name):
    (path,) = Path(pool.store.folder).glob(f"{name}*")
    return path


def scribble(path, at, data):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data[: path.stat().st_size - at])


def test_the_pool_is_reserved_whole_and_is_private(pool):
    info = file_of(pool, "pool").stat()
    assert (info.st_size, info.st_blocks * 512 >= 2 * MB) == (2 * MB, True)
    assert [
        path.stat().st_mode & 0o077
        for path in (file_of(pool, "pool"), file_of(pool, "anchor"), Path(pool.store.folder))
    ] == [0] * 3


@pytest.mark.parametrize("name", ["pool", "anchor", "."])
@pytest.mark.parametrize("flaw", ["writable", "foreign", "link"])
def test_what_another_user_could_have_written_is_refused(pool, open_pool, name, flaw, monkeypatch):
    path = Path(pool.store.folder) if name == "." else file_of(pool, name)
    if flaw == "writable":
        path.chmod(path.stat().st_mode | 0o020)
    elif flaw == "link":
        path.symlink_to(path.rename(path.with_name("elsewhere")))
    elif os.geteuid() == 0:
        os.chown(path, 12345, -1)
    else:
        monkeypatch.setattr(layout, "runtime_dir", lambda _, folder=pool.store.folder: folder)
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    with pytest.raises(ServiceError, match=r"is refused, because .* can run code"):
        open_pool()


def test_too_little_room_is_an_error_at_the_start(open_pool, pool_dir, monkeypatch):
    monkeypatch.setattr(files, "free_bytes", lambda _: 64 * MB)
    with pytest.raises(ServiceError, match=r"cannot reserve 256MB .* 64MB free.*--shm-size.*runtime_dir"):
        open_pool("256MB")
    assert list(pool_dir.glob("*/pool*")) == []


def test_a_reservation_that_fails_halfway_leaves_nothing(pool_dir):
    program = f"from robinhood import Cache; Cache(memory='64MB', store='shm', app='a', runtime_dir='{pool_dir}')"
    done = subprocess.run(
        [sys.executable, "-c", program],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20 * MB, 20 * MB)),
        capture_output=True,
        text=True,
    )
    assert ("cannot reserve 64MB" in done.stderr, list(pool_dir.glob("*/pool*"))) == (True, [])


def test_a_layout_of_another_version_is_refused_and_left_alone(pool, open_pool):
    scribble(file_of(pool, "anchor"), 6, b"\2")
    with pytest.raises(ServiceError, match=r"version 2 .*robinhood remove"):
        open_pool()
    assert file_of(pool, "pool").exists()


@pytest.mark.parametrize("seed", range(25))
def test_damage_gives_misses_and_is_repaired(pool, seed, monkeypatch):
    monkeypatch.setattr(writer, "UPKEEP_S", 0.001)
    rng, keys = random.Random(seed), pool.fill(b"k", 2000, 700) + pool.fill(b"large", 20, 9000)
    pool.delete(*keys[::3])
    path = file_of(pool, rng.choice(["pool", "pool", "anchor"]))
    at, size_bytes = 8 + int((path.stat().st_size - 8) * rng.random() ** 6), rng.choice((1, 8, 1000, MB))
    scribble(path, at, rng.choice((rng.randbytes(size_bytes), bytes(size_bytes), b"\xff" * size_bytes)))
    for _ in range(2):
        found = pool.partition().ask(keys) or {}
        assert all(data.rstrip() == key for key, data in found.items())
        assert found.keys().isdisjoint(keys[::3])
        for number in range(500):
            pool.set(b"%d" % number, bytes(700))
    pool.store.maintain()
    assert pool.count(pool.fill(b"after", 3000, 700)[-50:]) == 50


@pytest.mark.parametrize("name", ["pool", "anchor"])
@pytest.mark.parametrize("size_bytes", [0, 100, 1_500_000])
def test_a_file_of_the_wrong_size_or_content_is_replaced(pool, open_pool, name, size_bytes):
    pool.set(b"k", b"old")
    file_of(pool, name).write_bytes(random.Random(1).randbytes(size_bytes))
    pool = open_pool()
    assert (pool.get(b"k"), pool.set(b"k", b"new"), file_of(pool, "pool").stat().st_size) == (None, True, 2 * MB)


def test_a_pool_from_before_the_host_started_is_not_believed(pool, open_pool, monkeypatch):
    pool.set(b"k", b"old")
    monkeypatch.setattr(pool_module, "_boot_id", lambda: b"another boot ...")
    assert open_pool().get(b"k") is None


def test_workers_come_together_again_after_their_files_were_deleted(pool, open_pool):
    shutil.rmtree(pool.store.folder)
    newcomer = open_pool()
    newcomer.set(b"k", b"old")
    pool.delete(b"k")
    pool.store.maintain()
    assert (newcomer.get(b"k"), pool.set(b"k", b"new"), newcomer.get(b"k")) == (None, True, b"new")


def test_remove_frees_the_pool_and_running_workers_make_another(pool_dir):
    (file := pool_dir / "robinhood.toml").write_text('memory = "4MB"\nstore = "shm"\napp = "shop"\nruntime_dir = "."')
    with Cache.from_config(file) as cache:
        cache.backend("a").set("k", 1)
        assert "Freed 4MB" in robinhood("remove", "--config", file).stdout
        assert cache.backend("a").get("k") is None
        eventually(lambda: cache.backend("a").set("k", 2))
    assert "Freed 4MB" in robinhood("remove", "--config", file).stdout
    assert (list(pool_dir.iterdir()), "has no pool" in robinhood("remove", "--config", file).stdout) == ([file], True)
    file.write_text('memory = "4MB"\nstore = "memory"')
    assert 'only store = "shm"' in robinhood("remove", "--config", file).stderr


def test_a_pool_that_has_no_file_is_named_to_the_commands_by_its_app():
    app = uuid.uuid4().hex
    try:
        with Cache(memory="2MB", store="shm", app=app) as cache:
            cache.backend("a").set("k", 1)
            eventually(lambda: "2MB of shm" in robinhood("status", "--app", app).stdout, timeout_s=60)
        assert "not both" in robinhood("status", "--app", app, "--config", "other.toml").stderr
    finally:
        assert "Freed 2MB" in robinhood("remove", "--app", app).stdout


def test_a_pool_is_found_by_its_app_whatever_the_file(tmp_path):
    for name, app in {"a": "shop", "b": "shop", "c": "Shop"}.items():
        (tmp_path / name).write_text(f'memory = "4MB"\nstore = "shm"\napp = "{app}"')
    first, same, other = (layout.runtime_dir(load_config(tmp_path / name)) for name in "abc")
    assert first == same != other


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"app": "default"}, "give this program a name"),
        ({"memory": "512KB"}, "from 1MB to 64GB"),
        ({"memory": "65GB"}, "from 1MB to 64GB"),
        ({"backends": {"a": {"address": "/none"}}}, "has no server"),
        ({"backends": {"a": {"min_memory": "8MB"}}}, "too small"),
    ],
)
def test_mistakes_are_named(pool_dir, settings, message):
    with pytest.raises(ConfigError, match=message):
        Cache(**{"memory": "4MB", "store": "shm", "app": "shop", "runtime_dir": str(pool_dir)} | settings)
    assert list(pool_dir.iterdir()) == []


def test_a_runtime_dir_that_is_too_long_for_a_socket_works_all_the_same(pool_dir):
    (file := pool_dir / "robinhood.toml").write_text(f'memory="2MB"\nstore="shm"\napp="a"\nruntime_dir="{"x" * 120}"')
    with Cache.from_config(file) as cache:
        cache.backend("a").set("k", 1)
        eventually(lambda: "2MB of shm" in robinhood("status", "--config", file).stdout, timeout_s=60)
    assert "has a pool of 2MB" in robinhood("status", "--config", file).stderr
    robinhood("remove", "--config", file)
    assert not os.path.exists(layout.socket_dir(load_config(file)))


def test_a_worker_that_may_not_use_the_folder_any_more_misses_and_raises_nothing(pool_dir, monkeypatch):
    def refuse(path, *_, **__):
        raise PermissionError(13, "Permission denied", path)

    with Cache(memory="2MB", store="shm", app="a", runtime_dir=str(pool_dir)) as cache, monkeypatch.context() as patch:
        patch.setattr(layout, "runtime_dir", lambda _: str(pool_dir / "another user's"))
        patch.setattr(os, "makedirs", refuse)
        backend = cache.backend("a")
        assert (backend.set("k", 1), backend.delete("k"), backend.get("k", str.upper)) == (False, False, "K")
        backend.clear()
        cache.invalidate_tag("t")
