"""A Django project with the cache in its settings: the system checks, and the commands in its folder."""

import json
import subprocess
import sys

import httpx
import pytest

from tests.support import servers
from tests.support.command import ROBINHOOD, robinhood
from tests.support.waiting import eventually

MANAGE = """
import os, sys
os.environ.setdefault("DJANGO_SETTINGS_MODULE", "project")
from django.core.management import execute_from_command_line
execute_from_command_line(sys.argv)
"""
SETTINGS = """
SECRET_KEY, ALLOWED_HOSTS, ROOT_URLCONF, urlpatterns = "x", ["*"], "project", []
INSTALLED_APPS = ["robinhood.integrations.django"]
MIDDLEWARE = ["robinhood.integrations.django.RobinHoodMiddleware"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
CACHES = {"default": {"BACKEND": "robinhood.integrations.django.RobinHoodCache", "OPTIONS": OPTIONS}}
"""
TRAFFIC = """
import itertools, os, time
from django.core.cache import cache
from django.db import connection
from robinhood.integrations.django import get_cache
parent = os.getppid()
for number in itertools.takewhile(lambda _: os.getppid() == parent, itertools.count()):
    with get_cache().request():
        cache.get_or_set(number, lambda: connection.cursor().execute("SELECT 1 FROM sqlite_master") and 1)
    time.sleep(0.002)
"""
SESSIONS = "SESSION_ENGINE = 'django.contrib.sessions.backends."


@pytest.fixture
def project(pool_dir):
    def write(more="", **options):
        options = {"memory": "8MB", "store": "shm", "app": "shop", "runtime_dir": str(pool_dir)} | options
        (pool_dir / "manage.py").write_text(MANAGE)
        (pool_dir / "project.py").write_text(f"OPTIONS = {options!r}{SETTINGS}{more}")
        return [sys.executable, "manage.py"]

    return write


@pytest.mark.parametrize(
    ("more", "options", "expected"),
    [
        ("", {}, []),
        ("", {"store": "memory"}, ["W001", "I002"]),
        (f"{SESSIONS}cache'", {}, ["W002"]),
        ("REST_FRAMEWORK = {'DEFAULT_THROTTLE_RATES': {'anon': '1/s'}}", {}, ["W003"]),
        (f"{SESSIONS}cached_db'", {}, ["W004"]),
        (f"{SESSIONS}cached_db'", {"invalidation": {"redis": "unix:///nowhere"}}, []),
        (f"{SESSIONS}cache'; RATELIMIT_USE_CACHE = 'default'", {"central": {"redis": "unix:///nowhere"}}, ["I003"]),
        ("CACHES['b'] = CACHES['default'] | {'OPTIONS': OPTIONS | {'memory': '9MB'}}", {}, ["W005"]),
        (f"{SESSIONS}cached_db'", {"defaults": {"stale_if_slow": "5m"}}, ["W004", "W006"]),
        ("MIDDLEWARE = []", {"backend": "catalog"}, ["I001", "I002"]),
    ],
)
def test_check_names_what_is_unsafe_and_the_cure(project, pool_dir, more, options, expected):
    done = subprocess.run([*project(more, **options), "check"], cwd=pool_dir, capture_output=True, text=True)
    assert ([part[:4] for part in done.stderr.split("(robinhood.")[1:]], done.returncode) == (expected, 0)
    assert (done.stderr.count("HINT"), list(pool_dir.glob("*/pool.*"))) == (len(expected), [])


@pytest.mark.parametrize(
    "options", [{}, {"store": "memory", "runtime_dir": "", "discover": True}], ids=["shm", "memory"]
)
def test_status_and_the_page_find_the_cache_in_the_settings(project, pool_dir, options):
    command, port = [*project(interval="200ms", **options), "shell", "-c", TRAFFIC], servers.free_port()

    def shares():
        backends = json.loads(robinhood("status", "--json", cwd=pool_dir).stdout or "{}").get("backends", {})
        return backends.get("db:default/sqlite_master", {}).get("rbc_share") == 1

    def page_shows_it():
        metrics = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).text
        return 'rbc_share{app="shop",backend="db:default/sqlite_master"} 1' in metrics

    with subprocess.Popen(command, cwd=pool_dir) as worker:
        try:
            eventually(shares, timeout_s=90)
            with servers.Server([ROBINHOOD, "page", "--port", port], port, cwd=pool_dir):
                eventually(page_shows_it, timeout_s=60)
        finally:
            worker.terminate()


def test_settings_that_cannot_be_read_are_named(project, pool_dir):
    project("import absent")
    assert "cannot read Django's settings project: ModuleNotFoundError" in robinhood("status", cwd=pool_dir).stderr
