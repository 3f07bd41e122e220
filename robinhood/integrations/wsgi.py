"""WSGI middleware, for Flask, Pyramid, Falcon and the like."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from robinhood import AsyncCache, Cache
from robinhood.integrations._responses import describe

__all__ = ["RobinHoodMiddleware"]


class RobinHoodMiddleware:
    """Reports each request, up to the start of its response: a streamed body does not count."""

    def __init__(self, app: WSGIApplication, cache: Cache | AsyncCache) -> None:
        self._app, self._cache = app, cache

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        started = False
        with self._cache.request() as request:

            def watch(status: str, *args: Any, **kwargs: Any) -> Callable[[bytes], object]:
                nonlocal started
                started = True
                # Flask leaves its request, with the rule that matched, in the environment.
                rule = getattr(environ.get("werkzeug.request"), "url_rule", None)
                code = int(status[:3]) if status[:3].isdecimal() else 0
                describe(request, environ.get("REQUEST_METHOD"), getattr(rule, "rule", None), code)
                return start_response(status, *args, **kwargs)

            body = self._app(environ, watch)
            # The body goes back untouched where it can, because servers treat lists and files specially.
            return body if started else _StartedBody(body)


class _StartedBody:
    """The body of an application that is a generator, and so does its work only when asked for the first chunk."""

    def __init__(self, body: Iterable[bytes]) -> None:
        self.close: Callable[[], object] = getattr(body, "close", lambda: None)
        try:
            rest = iter(body)
            self._chunks = chain(list(islice(rest, 1)), rest)
        except BaseException:
            self.close()
            raise

    def __iter__(self) -> Iterator[bytes]:
        return self._chunks
