import pytest

from tests.support.rbc import RbcServer


@pytest.fixture(scope="session")
def server():
    """One server for the tests that leave it running. Each keeps to an application of its own."""
    with RbcServer("--max-apps", 200) as running:
        yield running


@pytest.fixture
def app(request):
    return request.node.name[:100]
