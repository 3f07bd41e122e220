"""Reports Django's requests to the caches in its settings."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponseBase

from robinhood.integrations._responses import describe
from robinhood.integrations.django._backend import aliases, get_cache


class RobinHoodMiddleware:
    """Goes first in `MIDDLEWARE`, so that it times the whole request."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self._get_response = get_response
        self._caches = set(map(get_cache, aliases()))
        if not self._caches:
            raise ImproperlyConfigured("RobinHoodMiddleware needs a RobinHoodCache as a BACKEND in CACHES")
        self._is_async = iscoroutinefunction(get_response)
        if self._is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        if self._is_async:
            return self._call_async(request)
        with self._measured(request) as note:
            return note(self._get_response(request))

    async def _call_async(self, request: HttpRequest) -> HttpResponseBase:
        with self._measured(request) as note:
            return note(await self._get_response(request))

    @contextmanager
    def _measured(self, request: HttpRequest) -> Iterator[Callable[[HttpResponseBase], HttpResponseBase]]:
        with ExitStack() as stack:
            measurements = [stack.enter_context(cache.request()) for cache in self._caches]

            def note(response: HttpResponseBase) -> HttpResponseBase:
                route = f"/{request.resolver_match.route}" if request.resolver_match else None
                for measurement in measurements:
                    describe(measurement, request.method, route, response.status_code)
                return response

            yield note
