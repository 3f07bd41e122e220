"""System checks of the caches in Django's settings."""

from collections.abc import Iterator

from django.conf import settings
from django.core import checks
from django.core.cache import DEFAULT_CACHE_ALIAS
from django.utils.module_loading import import_string

from robinhood._config import layout
from robinhood._config.names import DEFAULT_BACKEND
from robinhood.integrations._opening import SharedCache
from robinhood.integrations.django._backend import aliases, target
from robinhood.integrations.django._middleware import RobinHoodMiddleware

_SESSIONS = "django.contrib.sessions.backends"
_MIDDLEWARE = "robinhood.integrations.django.RobinHoodMiddleware"


def check_caches(**_: object) -> list[checks.CheckMessage]:
    if not (ours := aliases()):
        return []
    each = (message for alias in ours for check in (_check, _check_state, _check_stale) for message in check(alias))
    return [*each, *_check_pools(ours), *_check_middleware(), *_check_backends(ours)]


def _check(alias: str) -> Iterator[checks.CheckMessage]:
    config = target(alias)[1].config
    if config.store == "memory" and not config.notices_url:
        holds_sessions = alias == settings.SESSION_CACHE_ALIAS and "cache" in settings.SESSION_ENGINE
        example = ", such as the session of a user who has logged out" if holds_sessions else ""
        yield checks.Warning(
            f"The cache {alias!r} keeps its entries in each worker process. With more than one worker, the others go "
            f"on serving a value that one has deleted{example}.",
            hint='Set store = "shm" and an app name, or central.redis. With one worker, silence this check.',
            id="robinhood.W001",
        )


def _check_state(alias: str) -> Iterator[checks.CheckMessage]:
    """Django and its packages keep some things in the cache that are no copy of anything."""
    config = target(alias)[1].config
    session_engine = settings.SESSION_ENGINE if alias == settings.SESSION_CACHE_ALIAS else ""
    if config.central.is_on:
        if session_engine == f"{_SESSIONS}.cache":
            yield checks.Info(
                "Sessions live only in the central cache. A failover ends them, and logins fail while it is down.",
                hint=f'Set SESSION_ENGINE = "{_SESSIONS}.cached_db".',
                id="robinhood.I003",
            )
        return
    if session_engine == f"{_SESSIONS}.cache":
        yield checks.Warning(
            f"Sessions live only in the cache {alias!r}, which evicts them and is not shared between app servers.",
            hint=f'Set SESSION_ENGINE = "{_SESSIONS}.cached_db", or set central.redis.',
            id="robinhood.W002",
        )
    if counters := [name for name, its_alias in _counting().items() if its_alias == alias]:
        yield checks.Warning(
            f"The counts of {' and '.join(counters)} are in the cache {alias!r}, so each "
            f"{'worker' if config.store == 'memory' else 'app server'} allows the whole limit.",
            hint='Set central.redis. With one app server and store = "shm", silence this check.',
            id="robinhood.W003",
        )
    copies = ["sessions"] * (session_engine == f"{_SESSIONS}.cached_db")
    copies += ["query results"] * (_alias_of("cachalot", "CACHALOT_CACHE") == alias)
    if copies and config.store != "memory" and not config.invalidation.redis:
        yield checks.Warning(
            f"The cache {alias!r} holds {' and '.join(copies)}. Other app servers go on serving them after a change.",
            hint="Set central.redis or invalidation.redis. With one app server, silence this check.",
            id="robinhood.W004",
        )


def _check_stale(alias: str) -> Iterator[checks.CheckMessage]:
    backend, shared = target(alias)
    state = [f"the counts of {name}" for name, its_alias in _counting().items() if its_alias == alias]
    state += ["sessions"] * (alias == settings.SESSION_CACHE_ALIAS and "cache" in settings.SESSION_ENGINE)
    if state and shared.config.backend(backend).stale_if_slow_s:
        yield checks.Warning(
            f"The cache {alias!r} holds {' and '.join(state)}, which stale_if_slow can serve after they have expired.",
            hint='Move them to an alias whose "backend" has stale_if_slow = 0.',
            id="robinhood.W006",
        )


def _check_middleware() -> Iterator[checks.CheckMessage]:
    if not any(map(_is_ours, settings.MIDDLEWARE or ())):
        yield checks.Info(
            "RobinHood sees no requests, so it cannot tell which backend blocks the slow ones.",
            hint=f'Put "{_MIDDLEWARE}" first in MIDDLEWARE.',
            id="robinhood.I001",
        )


def _is_ours(middleware: str) -> bool:
    try:
        kind = import_string(middleware)
    except ImportError:
        return False
    return isinstance(kind, type) and issubclass(kind, RobinHoodMiddleware)


def _check_pools(ours: list[str]) -> Iterator[checks.CheckMessage]:
    caches = {target(alias)[1] for alias in ours}
    pools = [layout.runtime_dir(shared.config) for shared in caches if shared.config.store == "shm"]
    if len(set(pools)) < len(pools):
        yield checks.Warning(
            "Aliases with the same `app` have different settings. Only one's apply, and each request counts twice.",
            hint='Give them the same OPTIONS apart from "backend", or one LOCATION.',
            id="robinhood.W005",
        )


def _check_backends(ours: list[str]) -> Iterator[checks.CheckMessage]:
    backends: dict[SharedCache, set[str]] = {}
    for name, shared in map(target, ours):
        backends.setdefault(shared, set(shared.config.backends)).add(name)
    if not any(
        len(names) > 1 or (shared.config.store == "shm" and shared.config.discovers and DEFAULT_BACKEND in names)
        for shared, names in backends.items()
    ):
        yield checks.Info(
            "All entries belong to one backend, so there is nowhere to move memory.",
            hint='With store = "shm" and no "backend" in OPTIONS, backends are discovered. Or make an alias for each.',
            id="robinhood.I002",
        )


def _counting() -> dict[str, str | None]:
    """The alias that each known rate limiter uses, if it is in use."""
    throttles = getattr(settings, "REST_FRAMEWORK", {})
    has_throttles = throttles.get("DEFAULT_THROTTLE_CLASSES") or throttles.get("DEFAULT_THROTTLE_RATES")
    axes_counts = "Cache" in getattr(settings, "AXES_HANDLER", "")
    return {
        "Django REST framework's throttles": DEFAULT_CACHE_ALIAS if has_throttles else None,
        "django-ratelimit": _alias_of("django_ratelimit", "RATELIMIT_USE_CACHE")
        or getattr(settings, "RATELIMIT_USE_CACHE", None),
        "django-axes": _alias_of("axes", "AXES_CACHE") if axes_counts else None,
    }


def _alias_of(app: str, setting: str) -> str | None:
    names = *settings.INSTALLED_APPS, *(settings.MIDDLEWARE or ())
    return getattr(settings, setting, DEFAULT_CACHE_ALIAS) if any(n.partition(".")[0] == app for n in names) else None
