"""Which replica of each stateful component a session uses, and the header that carries that between services."""

from collections.abc import Mapping
from contextvars import ContextVar, Token
from types import TracebackType
from typing import Self
from urllib.parse import quote, unquote

from robinhood._config.routing import ComponentConfig

SESSION_HEADER = "RobinHood-Session"
MAX_HEADER_CHARS = 8192

_VERSION = "v1"

current: ContextVar["Session | None"] = ContextVar("robinhood_session", default=None)


class Session:
    """Inside `with`, every call to a stateful component goes to the replica that the first one went to."""

    def __init__(self, components: Mapping[str, ComponentConfig]) -> None:
        self._components = components
        self._pins: dict[str, str] = {}
        self._tokens: list[Token[Session | None]] = []

    def __enter__(self) -> Self:
        self._tokens.append(current.set(self))
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        current.reset(self._tokens.pop())

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self.__exit__(kind, error, traceback)

    @property
    def header(self) -> str:
        """The value to send on as `SESSION_HEADER`, or to keep in a cookie. It is ASCII with no space or comma."""
        pins = (f"{quote(component, safe='')}:{quote(name, safe='')}" for component, name in self._pins.copy().items())
        return "&".join([_VERSION, *pins])

    def update(self, header: str | bytes | None) -> None:
        """Adopt the replicas that a header names, as far as they are configured. Anything else in it is ignored."""
        if not header or len(header) > MAX_HEADER_CHARS:
            return
        version, *pins = (header.decode("latin-1") if isinstance(header, bytes) else header).strip().split("&")
        if version != _VERSION:
            return
        for pin in pins:
            component, _, name = map(unquote, pin.partition(":"))
            settings = self._components.get(component)
            if settings is not None and settings.stateful and name in settings.replicas:
                self._pins[component] = name


def pins_for(component: str, settings: ComponentConfig) -> dict[str, str] | None:
    """The current session's choices, if they bind this component. Another router's session does not."""
    session = current.get()
    if session is None or not settings.stateful or session._components.get(component) is not settings:
        return None
    return session._pins


def detach() -> None:
    """Carry on with a copy of the current session, so that a call whose answer is thrown away chooses nothing."""
    if (session := current.get()) is not None:
        copy = Session(session._components)
        copy._pins.update(session._pins)
        current.set(copy)
