"""A WSGI application on a pool, for test_gunicorn_pool.py. Each answer ends with the worker's process id."""

import os
from pathlib import Path

from robinhood import Cache
from robinhood.integrations.wsgi import RobinHoodMiddleware

FOLDER = Path(os.environ["FOLDER"])
cache = Cache.from_config(FOLDER / "robinhood.toml")


@cache.cached("catalog", ttl=600)
def row(number):
    with (FOLDER / "loads").open("a") as loads:
        loads.write("x")
    return (FOLDER / "database").read_text()


def respond(environ, start_response):
    action, number = environ["PATH_INFO"].split("/")[1:]
    if action == "flood":
        answer = sum(not cache.backend("pages").set((number, key), os.urandom(10_000)) for key in range(100))
    else:
        answer = row(int(number)) if action == "read" else row.invalidate(int(number))
    start_response("200 OK", [])
    return [f"{answer} {os.getpid()}".encode()]


app = RobinHoodMiddleware(respond, cache)
