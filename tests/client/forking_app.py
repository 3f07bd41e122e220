"""Run by test_processes.py, since neither `fork` nor gevent belongs in the process that runs the tests.

Arguments: the name of a function here, "sync" or "async", and a cache's settings as JSON.
"""

import asyncio
import json
import os
import signal
import sys
import threading
import time
import traceback

import robinhood


def run(result):
    return asyncio.run(result) if asyncio.iscoroutine(result) else result


def fork(work):
    if pid := os.fork():
        return pid
    try:
        signal.alarm(100)
        work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def succeeded(pids):
    return all(os.waitpid(pid, 0)[1] == 0 for pid in pids)


def own_values(backend, seed):
    for step in range(30):
        key = f"{seed}-{step % 10}"
        assert run(backend.get(key, str.upper)) == key.upper()


def preload(cache):
    """Used before the fork, with a load under way and every lock held."""
    backend, loading, forked = cache.backend("a"), threading.Event(), threading.Event()
    own_values(backend, "parent")
    slow = threading.Thread(target=lambda: run(backend.get("slow", lambda _: loading.set() or forked.wait())))
    slow.start()
    loading.wait()

    def child():
        own_values(backend, f"child{os.getpid()}")
        assert cache.stats()["a"] == robinhood.Stats(hits=20, misses=10, loads=10)
        assert run(backend.get("slow", lambda _: True))
        assert len(run(cache.gather(*(backend.query([key], dict.fromkeys) for key in range(3))))) == 3
        run(cache.close())

    with cache._core._lock(), getattr(backend._state.partition, "_lock", threading.Lock()):
        children = [fork(child) for _ in range(3)]
    forked.set()
    own_values(backend, "parent")
    assert succeeded(children)
    assert not cache.stats()["a"].errors


def one_load(cache):
    """Workers that miss together load once. When the one that loads is killed, another takes over."""
    backend, (calls, note_call) = cache.backend("a"), os.pipe()

    def load(hang):
        os.write(note_call, b"x")
        time.sleep(100 if hang else 0.1)
        return "value"

    def wait_for_value():
        assert run(backend.get("k", lambda _: load(False))) == "value"

    doomed = fork(lambda: run(backend.get("k", lambda _: load(True))))
    os.read(calls, 1)
    others = [fork(wait_for_value) for _ in range(4)]
    time.sleep(0.1)
    os.kill(doomed, signal.SIGKILL)
    assert not succeeded([doomed])
    assert succeeded(others)
    assert os.read(calls, 100) == b"x"


def greenlets(cache):
    """As under `gunicorn --preload -k gevent`: used, then forked, and only then patched."""
    backend = cache.backend("a")
    own_values(backend, "parent")

    def child():
        import gevent.monkey

        gevent.monkey.patch_all()
        calls = []

        def load(keys):
            calls.extend(keys)
            gevent.sleep(0.05)
            return {key: key for key in keys}

        def request(key):
            with cache.request():
                return cache.gather(backend.query([key], load), cache.backend("b").query([-key], load))

        requests = [gevent.spawn(request, 1 + number % 5) for number in range(40)]
        assert [request.get() for request in requests] == [[{key: key}, {-key: -key}] for key in range(1, 6)] * 8
        assert len(calls) == 10
        with gevent.Timeout(0.01, False):
            backend.get("k", lambda _: gevent.sleep(100))
        assert backend.get("k", str.upper) == "K"
        cache.close()

    assert succeeded([fork(child)])


if __name__ == "__main__":
    scenarios, mode, settings = sys.argv[1:]
    for scenario in scenarios.split(","):
        values = json.loads(settings)
        values["app"] += scenario
        globals()[scenario]((robinhood.Cache if mode == "sync" else robinhood.AsyncCache)(**values))
