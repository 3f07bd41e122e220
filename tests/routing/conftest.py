import pytest

from robinhood.routing import Router


@pytest.fixture
def make_router():
    """A router at east, for one component, `db`. It plans rarely, so that a loaded machine cannot move its calls."""

    def make(window="60s", **component):
        replicas = {"east": "http://east.test", "west": "http://west.test"}
        return Router({"db": {"replicas": replicas} | component}, site="east", window=window)

    return make
