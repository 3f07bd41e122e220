import gc
import json
import subprocess
import sys
import threading
from pathlib import Path

from robinhood import Cache
from tests.support.waiting import eventually


def test_forked_workers(settings, store, mode, shared_servers):
    scenarios = ["preload", *["one_load"] * (store != "memory"), *["greenlets"] * (mode == "sync")]
    # Longer than the workers live, so that waiting for a lease to run out fails the test.
    values = settings(client={"lease": "10m"}, invalidation={"redis": f"redis://{shared_servers['redis'][1].address}"})
    # gevent warns that it patches late, and Python that we fork with threads. Both are the point.
    script = [sys.executable, "-W", "ignore", Path(__file__).with_name("forking_app.py")]
    command = [*script, ",".join(scenarios), mode, json.dumps(values)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=150)
    assert (done.returncode, done.stderr) == (0, "")


def test_importing_loads_nothing_heavy_and_leaves_logging_alone():
    program = (
        "import logging, sys; from robinhood import Cache;"
        "print(sorted({'asyncio', 'grpc', 'numpy', 'pymemcache', 'redis', 'rich', 'structlog'} & set(sys.modules)),"
        "logging.root.handlers)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[] []\n"


def test_threads_start_on_first_use_and_end_with_the_cache():
    before = set(threading.enumerate())
    cache = Cache(memory="8MB")
    backend = cache.backend("a")
    assert set(threading.enumerate()) <= before
    cache.gather(*(backend.query([key], dict.fromkeys) for key in range(3)))
    started = set(threading.enumerate()) - before
    del cache
    gc.collect()
    assert any(thread.is_alive() for thread in started)
    del backend
    eventually(lambda: gc.collect() >= 0 and not any(thread.is_alive() for thread in started))
