"""OpenTelemetry spans for a cache's lookups and loads. Keys and values are never recorded."""

import contextlib as _contextlib
import time as _time
from collections.abc import Callable as _Callable
from collections.abc import Iterator as _Iterator

import robinhood as _robinhood

try:
    from opentelemetry import trace as _trace
except ModuleNotFoundError as _error:
    raise ModuleNotFoundError(f"{_error}: pip install 'robinhood-cache[opentelemetry]'", name=_error.name) from None

__all__ = ["discover_from", "instrument"]


def instrument(
    cache: _robinhood.Cache | _robinhood.AsyncCache, *, tracer_provider: _trace.TracerProvider | None = None
) -> None:
    """Give each lookup and each load a span. A loader's own spans become children of its load's."""
    cache._core.context.recorder.tracer = _Spans(_trace.get_tracer("robinhood", tracer_provider=tracer_provider))


def discover_from(tracer_provider: _trace.TracerProvider) -> None:
    """Let `discover` see the client spans of an SDK provider that is not the global one, which it finds by itself."""
    from robinhood._discovery.libraries.opentelemetry import DiscoveryProcessor

    tracer_provider.add_span_processor(DiscoveryProcessor())  # type: ignore[attr-defined]


class _Spans:
    def __init__(self, tracer: _trace.Tracer) -> None:
        self._tracer = tracer

    def lookup(self, backend: str, duration_s: float, hits: int, misses: int) -> None:
        end_ns = _time.time_ns()
        self._tracer.start_span(
            f"cache lookup {backend}",
            attributes={"robinhood.backend": backend, "robinhood.hits": hits, "robinhood.misses": misses},
            start_time=end_ns - round(duration_s * 1e9),
        ).end(end_ns)

    @_contextlib.contextmanager
    def load(self, backend: str, keys: int) -> _Iterator[_Callable[[Exception], None]]:
        with self._tracer.start_as_current_span(
            f"cache load {backend}",
            kind=_trace.SpanKind.CLIENT,
            attributes={"robinhood.backend": backend, "robinhood.misses": keys, "peer.service": backend},
        ) as span:
            # The exception's message may quote a key.
            yield lambda error: span.set_status(_trace.StatusCode.ERROR, type(error).__name__)
