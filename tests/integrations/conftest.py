from types import SimpleNamespace

import pytest

from robinhood import Cache
from robinhood._wire.reports import Advice


@pytest.fixture
def timelines():
    """Gives a cache's finished requests. Its link is replaced, so that no controller takes them first."""

    def watch(cache):
        recorder = cache._core.context.running()
        cache._core.link.close()
        cache._core.link = SimpleNamespace(add_backend=lambda _: None, close=lambda: None)
        recorder.advise(Advice(timeline_rate=1.0))
        recorder.collect()
        return lambda: report.timelines if (report := recorder.collect()) else []

    return watch


@pytest.fixture
def cache():
    with Cache(memory="8MB") as cache:
        cache.backend("db"), cache.backend("late")
        yield cache
