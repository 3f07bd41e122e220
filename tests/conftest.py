import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.pools import pool_folder

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def short_dir():
    """A private folder whose path is short enough for Unix sockets, which pytest's own are not."""
    path = Path(tempfile.mkdtemp(prefix="rh-", dir="/tmp"))
    yield path
    shutil.rmtree(path, ignore_errors=True)


@pytest.fixture
def pool_dir():
    with pool_folder() as folder:
        yield Path(folder)


@pytest.fixture(scope="session")
def public_data():
    """Public data sets are not part of the repository, so the tests that read them skip without them."""
    path = Path(os.environ.get("PUBLIC_DATA_DIR", Path(__file__).parents[2] / "shared" / "data"))
    if not path.is_dir():
        pytest.skip("set PUBLIC_DATA_DIR to a folder with the public traces")
    return path
