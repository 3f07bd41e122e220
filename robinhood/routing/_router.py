"""The router that applications hold: its dispatchers, and their line to the coordinator."""

import logging
import os
import random
import threading
import weakref
from collections.abc import Awaitable, Callable, Mapping
from os import getpid
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from robinhood._config import Config, load_config
from robinhood._config.parsing import build
from robinhood._config.routing import RoutingConfig
from robinhood._errors import ConfigError, nearest
from robinhood._wire.reports import Advice, WorkerReport
from robinhood.routing._calls import threaded
from robinhood.routing._calls.attempt import Call, Ignored
from robinhood.routing._calls.dispatcher import Dispatcher
from robinhood.routing._messages import Report, RoutePlan, decode, encode
from robinhood.routing._replica import Replica, ReplicaStats
from robinhood.routing._session import Session

if TYPE_CHECKING:
    from robinhood._control.link import Link

T = TypeVar("T")

_log = logging.getLogger("robinhood.routing")
_routers: "weakref.WeakSet[Router]" = weakref.WeakSet()


class _Routed(Protocol):
    """What `Router.route` returns."""

    def __enter__(self) -> Replica: ...

    def __exit__(self, kind: Any, error: Any, traceback: Any, /) -> None: ...

    async def __aenter__(self) -> Replica: ...

    async def __aexit__(self, kind: Any, error: Any, traceback: Any, /) -> None: ...


class Router:
    """Chooses a replica for each call, by what earlier calls took. One router serves all threads and event loops.

    The arguments are the keys of the `[routing]` table. A router made this way plans on its own measurements.
    """

    _fleet: Config | None
    _link: "Link | None" = None
    # The process that the state belongs to, and the one in which calls have nothing left to set up.
    _owner_pid = _ready_pid = 0

    def __init__(self, components: Mapping[str, Mapping[str, Any]], *, site: str, **settings: object) -> None:
        self._configure(build(RoutingConfig, {"components": components, "site": site, **settings}, "Router"), "Router")

    @classmethod
    def from_config(cls, path: str | os.PathLike[str]) -> Self:
        """Read the `[routing]` table. If the file names an `rbc_server`, the router follows the fleet's plan."""
        config = load_config(path)
        router = cls.__new__(cls)
        router._configure(config.routing, f"{path}: routing", config if config.rbc_servers else None)
        return router

    def route(self, component: str, *, read_only: bool = False, ignore: Ignored = ()) -> _Routed:
        """A context manager, for `with` or `async with`, that gives a `Replica` and times the block.

        An exception counts against the replica, unless it is one of `ignore`. The block never runs twice.
        """
        return Call(self._dispatcher(component), read_only, ignore)

    def call(self, component: str, send: Callable[[Replica], T], *, read_only: bool = False, ignore: Ignored = ()) -> T:
        """Return `send(replica)`. If it is `read_only`, it may also be retried, or run meanwhile on another thread."""
        return threaded.run(Call(self._dispatcher(component), read_only, ignore), send)

    async def acall(
        self, component: str, send: Callable[[Replica], Awaitable[T]], *, read_only: bool = False, ignore: Ignored = ()
    ) -> T:
        """`call` for asyncio."""
        # Blocking applications should not pay for importing asyncio.
        from robinhood.routing._calls.asyncio import run

        return await run(Call(self._dispatcher(component), read_only, ignore), send)

    def session(self, header: str | bytes | None = None) -> Session:
        """A context manager that keeps calls to each stateful component on one replica, starting from `header`."""
        session = Session(self._routing.components)
        session.update(header)
        return session

    def stats(self) -> dict[str, dict[str, ReplicaStats]]:
        """By component and replica."""
        with self._lock():
            self._take_over()
        return {component: dispatcher.stats() for component, dispatcher in self._dispatchers.items()}

    def close(self) -> None:
        """Stop reporting. Later calls are still routed, on this router's own measurements."""
        with self._lock():
            self._take_over()
            link, self._link, self._fleet = self._link, None, None
        if link is not None:
            link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _configure(self, routing: RoutingConfig, source: str, fleet: Config | None = None) -> None:
        if not routing.components:
            raise ConfigError(f"{source}: no component is configured, so there is nothing to route")
        if routing.site is None:
            raise ConfigError(f'{source}: say where this process runs, with site = "NAME" or $ROBINHOOD_ROUTING__SITE')
        sites = {replica.site for component in routing.components.values() for replica in component.replicas.values()}
        if routing.site not in sites:
            _log.warning("%s: no replica is at this site, %r; %s", source, routing.site, nearest(routing.site, sites))
        self._routing, self._fleet = routing, fleet
        self._locks: dict[int, threading.Lock] = {}
        self._take_over()
        _routers.add(self)

    def _lock(self) -> threading.Lock:
        """A lock for each process, since a fork may copy one while another thread holds it."""
        return self._locks.setdefault(getpid(), threading.Lock())

    def _take_over(self) -> None:
        """Begin with no history in each process: a parent's locks may be held, and its draws would repeat."""
        if self._owner_pid == getpid():
            return
        if self._link is not None:
            self._link.abandon()
        now_s, rng = monotonic(), random.Random()
        self._dispatchers = {name: Dispatcher(self._routing, name, now_s, rng) for name in self._routing.components}
        self._id = rng.getrandbits(63)
        self._plan, self._complaint = b"", ""
        self._link, self._owner_pid, self._ready_pid = None, getpid(), 0

    def _dispatcher(self, component: str) -> Dispatcher:
        if self._ready_pid != getpid():
            self._get_ready()
        try:
            return self._dispatchers[component]
        except KeyError:
            problem = f"no component is named {component!r}; {nearest(str(component), self._dispatchers)}"
            raise ConfigError(problem) from None

    def _get_ready(self) -> None:
        with self._lock():
            if self._ready_pid == getpid():
                return
            self._take_over()
            self._ready_pid = getpid()
            if self._fleet is not None:
                from robinhood._control.connect import open_link

                try:
                    self._link = open_link(self._fleet, self._collect, self._advise)
                except Exception as error:
                    self._complain(f"cannot report to the controller: {error}")

    def _collect(self) -> WorkerReport | None:
        now_s = monotonic()
        measured = [each for dispatcher in self._dispatchers.values() for each in dispatcher.measurements(now_s)]
        return WorkerReport(routing=encode(Report(self._id, self._routing.window_s, measured))) if measured else None

    def _advise(self, advice: Advice) -> None:
        # Advice is sent again whenever any part of it changes, which must not keep an old plan alive.
        if not advice.routing or advice.routing == self._plan:
            return
        self._plan = advice.routing
        try:
            routes = dict(decode(advice.routing, RoutePlan).routes)
        except ValueError as error:
            self._complain(f"cannot follow the fleet's plan: {error}")
            return
        now_s = monotonic()
        for dispatcher in self._dispatchers.values():
            if dispatcher.hop in routes:
                dispatcher.follow(routes[dispatcher.hop], now_s)

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            _log.warning("%s; routing on this process's own measurements", complaint)


def _restart_in_child() -> None:
    for router in list(_routers):
        router._take_over()


# Calls compare process ids, because uWSGI forks without running this. Where it does run, it ends the parent's link in a
# child that never makes a call.
os.register_at_fork(after_in_child=_restart_in_child)
