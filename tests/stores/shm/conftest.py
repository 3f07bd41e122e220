import math
from functools import partial

import pytest

from robinhood import _native
from robinhood._stores.shm import writer
from tests.support.pools import Handle


@pytest.fixture(params=["accelerated", "python"])
def open_pool(request, pool_dir, monkeypatch):
    """Each call gives another worker's hold on the same pool."""
    if request.param == "python":
        monkeypatch.setattr(_native, "speedups", None)
    # So that what is evicted does not depend on how busy the machine is.
    monkeypatch.setattr(writer, "UPKEEP_S", math.inf)
    return partial(Handle, pool_dir)


@pytest.fixture
def pool(open_pool):
    return open_pool()
