"""aiohttp's client. A call lasts until its response's headers have come."""

from typing import Any

from aiohttp import ClientSession
from yarl import URL

from robinhood._discovery.methods import time_method
from robinhood._discovery.names import server_name


def install() -> bool:
    return time_method(ClientSession, "_request", _name)


def _name(session: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    try:
        url = URL(args[1] if len(args) > 1 else kwargs["str_or_url"])
    except ValueError:
        return None
    url = url if url.host else session._base_url
    return server_name("http", url.host, url.port, (80, 443)) if url else None
