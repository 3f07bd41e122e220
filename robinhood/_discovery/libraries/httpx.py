"""httpx. A call lasts until its body has been read, unless that is streamed."""

from typing import Any

import httpx

from robinhood._discovery.methods import time_method
from robinhood._discovery.names import server_name


def install() -> bool:
    return time_method(httpx.Client, "send", _name) & time_method(httpx.AsyncClient, "send", _name)


def _name(client: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    url = (args[0] if args else kwargs["request"]).url
    return server_name("http", url.host, url.port, (80, 443))
