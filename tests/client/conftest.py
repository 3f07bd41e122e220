import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from robinhood import AsyncCache, Cache, _clock, _native
from robinhood._client import core
from robinhood._stores.memory import MemoryStore
from robinhood._wire.reports import Advice
from tests.support import servers
from tests.support.clients import Blocking, LoopThread


@pytest.fixture(scope="session")
def shared_servers():
    with ExitStack() as stack:
        yield {
            store: [stack.enter_context(getattr(servers, store)()) for _ in "ab"] for store in ("memcached", "redis")
        }


@pytest.fixture(scope="session")
def loop_thread():
    thread = LoopThread()
    yield thread
    thread.stop()


@pytest.fixture(params=["memory", "shm", "shm in Python", "memcached", "redis"])
def store(request, monkeypatch):
    if request.param == "shm in Python":
        monkeypatch.setattr(_native, "speedups", None)
    return request.param.split()[0]


@pytest.fixture(params=["sync", "async"])
def mode(request):
    return request.param


@pytest.fixture
def settings(store, shared_servers, pool_dir):
    """Settings for backends `a` and `b`, with a partition each, and `c`, which shares that of `a`."""
    app = uuid.uuid4().hex

    def make(backend=None, client=None, at=None, **others):
        places = [{"partition": "a"}, {}]
        if store in shared_servers:
            places = [{"address": server.address} for server in at or shared_servers[store]]
        backends = {name: places[index % len(places)] | (backend or {}) for index, name in enumerate("ab")}
        backends["c"] = backends["a"]
        # A loaded machine must not look like an outage.
        client = {"timeout": "20s", "lease": "60s"} | (client or {})
        if store == "shm":
            others = {"runtime_dir": str(pool_dir)} | others
        return {"memory": "64MB", "store": store, "app": app, "backends": backends, "client": client} | others

    return make


@pytest.fixture
def open_cache(mode, settings, loop_thread):
    """On memcached and Redis, the caches of one test are like the workers of one app server."""
    caches = []

    def make(**options):
        values = settings(**options)
        caches.append(Cache(**values) if mode == "sync" else Blocking(AsyncCache(**values), loop_thread))
        return caches[-1]

    yield make
    for cache in caches:
        cache.close()


@pytest.fixture
def cache(open_cache):
    return open_cache()


@pytest.fixture
def backend(cache):
    return cache.backend("a")


@pytest.fixture
def threads():
    pool = ThreadPoolExecutor(64)
    yield pool
    pool.shutdown(wait=False)


@pytest.fixture
def advance(monkeypatch):
    """Moves on the clock by which entries and leases expire."""
    ahead_s = [0.0]
    monkeypatch.setattr(_clock, "time", lambda: time.time() + sum(ahead_s))
    monkeypatch.setattr(_clock, "state", _clock.state)

    def move(seconds):
        ahead_s.append(seconds)
        # The accelerator reads the real clock, and learns of the step from here.
        _clock.now()

    return move


class FakeController:
    """Takes the place of the link, so that a test reads the reports and gives the advice."""

    def open_link(self, config, collect, advise, store):
        self.collect, self._advise, self._store = collect, advise, store
        return self

    def advise(self, **advice):
        self._advise(Advice(**advice))

    def add_backend(self, name):
        if isinstance(self._store, MemoryStore):
            self._store.resize(name, 2**24)

    def close(self):
        pass


@pytest.fixture
def controller(monkeypatch):
    fake = FakeController()
    monkeypatch.setattr(core, "open_link", fake.open_link)
    return fake
