"""requests. A call lasts until its body has been read, unless that is streamed."""

from typing import Any
from urllib.parse import urlsplit

import requests

from robinhood._discovery.methods import time_method
from robinhood._discovery.names import server_name


def install() -> bool:
    return time_method(requests.Session, "send", _name)


def _name(session: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    url = urlsplit((args[0] if args else kwargs["request"]).url)
    return server_name("http", url.hostname, url.port, (80, 443))
