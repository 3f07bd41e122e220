import uuid
from contextlib import ExitStack

import pytest

from robinhood import AsyncCache, Cache
from tests.support import servers
from tests.support.central import KINDS
from tests.support.clients import Blocking
from tests.support.pools import pool_folder
from tests.support.waiting import eventually


@pytest.fixture(scope="session")
def shared_central():
    """For tests that leave the servers as they are. Each kind starts when it is first needed."""
    with ExitStack() as stack:
        started = {}
        yield lambda kind: started.get(kind) or started.setdefault(kind, stack.enter_context(KINDS[kind]()))


@pytest.fixture(
    params=[
        "redis shm sync",
        "redis memory async",
        "redis memcached sync",
        "sentinel redis async",
        "cluster shm async",
        "memcached memory sync",
        "redundant shm sync",
    ]
)
def set_up(request):
    """The central cache, the local store and the client."""
    return request.param.split()


@pytest.fixture
def central(set_up, shared_central):
    return shared_central(set_up[0])


@pytest.fixture
def app_server(set_up, central, loop_thread):
    """Makes the cache of one more app server. Its backend `state` is not kept locally."""
    (_, store, mode), app = set_up, uuid.uuid4().hex
    with ExitStack() as stack:

        def make(backend=None, client=None, **others):
            place = {}
            if store in ("memcached", "redis"):
                place = {"address": stack.enter_context(getattr(servers, store)()).address}
            elif store == "shm" and "runtime_dir" not in others:
                others["runtime_dir"] = stack.enter_context(pool_folder())
            backends = {"a": place | (backend or {}), "b": place, "state": {"local": False}}
            # A loaded machine must not look like an outage.
            client = {"timeout": "20s", "lease": "60s"} | (client or {})
            values = {"memory": "16MB", "store": store, "app": app, "backends": backends, "client": client}
            values |= central.settings | others
            cache = Cache(**values) if mode == "sync" else Blocking(AsyncCache(**values), loop_thread)
            stack.callback(cache.close)
            return cache

        yield make


@pytest.fixture
def caught_up():
    """Waits until `receiver` has had all that `sender` has announced. Notices arrive in order."""

    def wait(sender, receiver):
        # A batch's partitions are visited in any order, so only a second mark shows that the first one's batch is done.
        for key in (uuid.uuid4().hex, uuid.uuid4().hex):
            receiver.backend("b").get(key, lambda _: 1)
            sender.backend("b").delete(key)
            eventually(lambda key=key: receiver.backend("b").get(key) is None)
        return True

    return wait
