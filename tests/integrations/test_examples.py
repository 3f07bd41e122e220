"""The examples, under real servers, with a real controller and memcached."""

import os
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.controller import ControllerProcess
from tests.support.http import client_for_threads
from tests.support.servers import Server, free_port
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]
GUNICORN = "gunicorn --bind 127.0.0.1:{port} --preload --workers 2 --graceful-timeout 2"


@pytest.fixture(scope="module")
def controller():
    folder = tempfile.mkdtemp(prefix="rh-", dir="/tmp")
    with ControllerProcess(folder, (ROOT / "examples" / "robinhood.toml").read_text()) as controller:
        yield controller
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    "command",
    [
        "uvicorn --port {port} examples.fastapi_app:app",
        "uvicorn --port {port} examples.django_app:asgi",
        f"{GUNICORN} --threads 4 examples.flask_app:app",
        f"{GUNICORN} --worker-class gevent examples.flask_app:app",
        f"{GUNICORN} --threads 4 examples.django_app:wsgi",
        f"{GUNICORN} --worker-class gevent examples.django_app:wsgi",
    ],
)
def test_an_example_serves_caches_invalidates_and_reports(controller, command):
    port, before = free_port(), controller.status()
    environ = os.environ | {"ROBINHOOD_RUNTIME_DIR": controller.config.runtime_dir, "ROBINHOOD_CLIENT__TIMEOUT": "20s"}
    # The port keeps these products apart from those of the other examples, which share the partitions.
    ids = [port * 100 + number % 10 for number in range(80)]
    with (
        Server([sys.executable, "-m", *command.format(port=port).split()], port, cwd=ROOT, env=environ) as server,
        client_for_threads(f"http://{server.address}/products/") as client,
        ThreadPoolExecutor(8) as pool,
    ):
        try:
            pages = list(pool.map(lambda product: client.get(str(product)).json(), ids))
            assert pages == [{"name": f"Product {product}", "stars": product % 5 + 1} for product in ids]
            assert [client.delete(str(ids[0])).json()["was_cached"] for _ in range(2)] == [True, False]
            eventually(lambda: controller.status().requests == before.requests + len(ids) + 2)
            catalog = controller.status().backends["catalog"]
            assert catalog.hits > before.backends["catalog"].hits
            assert catalog.errors == 0
        finally:
            # Not `kill`, which would orphan gunicorn's workers.
            server.process.terminate()
            server.process.wait(30)
