"""Nothing that a release made public may go away. `released.txt` holds one fact a line, and only ever gains lines.

After adding to the public surface, run `python -m tests.surface.test_public_surface` to add it to that file.
"""

import importlib
import inspect
import re
import tempfile
import typing
from importlib import metadata
from pathlib import Path

import httpx
import msgspec
import pytest
import typer

from loadgen.scenario import Scenario
from robinhood import Cache
from robinhood._allocation.policies import POLICIES
from robinhood._config import Config
from robinhood._config.load import ENV_PREFIX
from robinhood._eviction import EVICTIONS
from robinhood._wire.status import Status
from robinhood.routing import Router
from tests.support.command import robinhood
from tests.support.controller import ControllerProcess
from tests.support.rbc import RbcServer
from tests.support.servers import free_port
from tests.support.waiting import eventually

RELEASED = Path(__file__).with_name("released.txt")
MODULES = ["robinhood", "robinhood.routing", "robinhood.routing.httpx"] + [
    f"robinhood.integrations.{name}"
    for name in ("asgi", "celery", "django", "dogpile", "flask_caching", "grpc", "opentelemetry", "wsgi")
]
# Users are handed these, and never make one.
NOT_CONSTRUCTED = {"AsyncBackend", "Backend", "Query", "Request", "Session"}
PROTOCOLS = {"__init__", "__call__", "__enter__", "__exit__", "__aenter__", "__aexit__"}
RBC_ROUTES = [
    "/",
    "/healthz",
    "/metrics",
    "/page/state.json",
    "/page/main.js",
    "/page/slow-requests.json",
    "/slow-requests.otlp.json",
]


def parameters(name, function):
    """A new parameter without a default breaks callers too, so the required ones are one fact."""
    listed = inspect.signature(function).parameters.values()
    required = [p.name for p in listed if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name} {'is awaited and ' * inspect.iscoroutinefunction(function)}requires ({', '.join(required)})"
    for position, parameter in enumerate(listed):
        where = position if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else parameter.kind.description
        plain = isinstance(parameter.default, str | float | int | tuple | None)
        yield f"{name} takes {parameter.name}{f'={parameter.default!r}' * plain} ({where})"


def members(name, kind):
    for base in kind.__mro__[1:]:
        if issubclass(base, Exception) or base.__module__.startswith(("django", "httpx")):
            yield f"{name} is a {base.__name__}"
    ours = (base for base in kind.__mro__ if base.__module__.startswith("robinhood"))
    for member in {member for base in ours for member in vars(base)}:
        hidden = member.startswith("_") and member not in PROTOCOLS
        if hidden or (member == "__init__" and kind.__name__ in NOT_CONSTRUCTED):
            continue
        yield f"{name}.{member}"
        if inspect.isroutine(value := getattr(kind, member)):
            yield from parameters(f"{name}.{member}", value)


def names():
    for module in map(importlib.import_module, MODULES):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            yield f"{name} = {value!r}" if isinstance(value, str) else name
            if isinstance(value, type):
                yield from members(name, value)
            elif callable(value):
                yield from parameters(name, value)


def results():
    """What the public functions return, where its class has no public name."""
    with Cache(memory="1MB") as cache:
        timed, cached = cache.backend("a").timed(), cache.cached("a")(len)
        yield from (f"timed().{name}" for name in ("__enter__", "__aenter__") if hasattr(timed, name))
        yield from (f"cached().{name}" for name in ("invalidate", "__wrapped__") if hasattr(cached, name))
    routed = Router({"a": {"replicas": {"b": "c"}}}, site="b").route("a")
    yield from (f"route().{name}" for name in ("__enter__", "__aenter__") if hasattr(routed, name))


def commands():
    yield from re.findall(r"--version", robinhood("--help").stdout)
    for entry in metadata.entry_points(group="robinhood.commands"):
        app = typer.Typer(add_completion=False)
        app.command()(entry.load())
        yield entry.name
        for parameter in typer.main.get_command(app).params:
            yield from (f"{entry.name} {flag}" for flag in parameter.opts + parameter.secondary_opts)


def keys(kind, path):
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        for field in msgspec.structs.fields(kind):
            yield f"{path}.{field.encode_name}"
            yield from keys(field.type, f"{path}.{field.encode_name}")
    elif typing.get_origin(kind) is typing.Literal:
        yield from (f"{path} = {choice}" for choice in typing.get_args(kind))
    else:
        for inner in typing.get_args(kind):
            yield from keys(inner, path)


def settings():
    yield from (*keys(Config, "configuration"), *keys(Scenario, "scenario"), *keys(Status, "status"))
    yield from (*(f"policy {name}" for name in POLICIES), *(f"eviction {name}" for name in EVICTIONS))
    yield f"environment {ENV_PREFIX}"


def served(server, url, routes):
    for route in routes:
        response = httpx.get(url + route, params={"app": "default"}, trust_env=False, timeout=30)
        if response.status_code == 200:
            yield f"{server} {route}"
            yield from (f"{server} {metric}" for metric in re.findall(r"^# TYPE (robinhood.*)", response.text, re.M))
            for metric, labels in re.findall(r"^(robinhood_(?!fleet|rbc_server)\w+)\{(.*)\}", response.text, re.M):
                yield f"{server} {metric} by {', '.join(re.findall(r'([a-z_]+)=', labels))}"


def routes_and_metrics():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, RbcServer() as rbc:
        listen = f"127.0.0.1:{free_port()}"
        text = f'memory = "32MB"\ninterval = "100ms"\nrbc_server = "{rbc.address}"\ncontroller.listen = "{listen}"\n'
        with ControllerProcess(folder, text + "[backends.a]") as controller:
            eventually(lambda: rbc.metric("robinhood_fleet_controllers"), timeout_s=60)
            controller.wait_rounds(1)
            yield from served("controller", f"http://{listen}", ["/healthz", "/readyz", "/metrics"])
            yield from served("rbc-server", rbc.url, RBC_ROUTES)


PARTS = [names, results, commands, settings, routes_and_metrics]


def facts(part):
    return {f"{part.__name__}: {fact}" for fact in part()}


@pytest.mark.parametrize("part", PARTS)
def test_what_was_released_is_still_there_and_what_is_new_is_pinned(part):
    released = {line for line in RELEASED.read_text().splitlines() if line.startswith(f"{part.__name__}: ")}
    present = facts(part)
    assert not released - present, "this breaks programs that were written against a release"
    assert not present - released, "if this is meant to be public, add it to released.txt"


if __name__ == "__main__":
    lines = set(RELEASED.read_text().splitlines()).union(*map(facts, PARTS))
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(lines)))
