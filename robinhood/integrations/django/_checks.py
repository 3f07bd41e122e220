"""System checks of the caches in Django's settings."""

from collections.abc import Iterator

from django.conf import settings
from django.core import checks

from robinhood.integrations.django._backend import aliases, get_cache


def check_caches(**_: object) -> list[checks.CheckMessage]:
    return [message for alias in aliases() for message in _check(alias)]


def _check(alias: str) -> Iterator[checks.CheckMessage]:
    config = get_cache(alias)._core.config
    if config.store == "memory" and not config.invalidation.redis:
        holds_sessions = alias == settings.SESSION_CACHE_ALIAS and "cache" in settings.SESSION_ENGINE
        example = ", such as the session of a user who has logged out" if holds_sessions else ""
        yield checks.Warning(
            f"The cache {alias!r} keeps its entries in each worker process. With more than one worker, the others go "
            f"on serving a value that one has deleted{example}.",
            hint='Set store = "shm" and an app name, or invalidation.redis. With one worker, silence this check.',
            id="robinhood.W001",
        )
