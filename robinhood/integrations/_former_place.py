"""Where the settings of another backend say that a cache was.

Caches that were apart must not share their keys, and those that were together must go on sharing them, however their
settings spell the place. Redis's defaults count as no place.
"""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qs, urlsplit

_LOCAL, _PORT, _MEMCACHED_PORT = ("localhost", "127.0.0.1", "::1"), 6379, "11211"
_LOGIN = re.compile(r"(?<=://)[^/?#]*@")
_PASSWORD_OPTION = re.compile(r"(?<=[?&])password=[^&#]*")


def former_place(servers: Any, host: Any, port: Any, database: Any, name: Any) -> str:
    """`servers` is one or more URLs or addresses, and wins over `host`. `name` is a folder or a service."""
    if options := getattr(getattr(host, "connection_pool", None), "connection_kwargs", None):
        host, port, database = options.get("path") or options.get("host"), options.get("port"), options.get("db")
    # Any other client object's text differs between processes.
    own = [(host if isinstance(host, str) else None, port)]
    if isinstance(servers, str):
        # A password may hold a comma.
        servers = _LOGIN.sub("", _PASSWORD_OPTION.sub("", servers)).split(",")
    listed = servers if isinstance(servers, list | tuple) else ()
    places = sorted({_place(server, database) for server in listed or own})
    return " ".join(filter(None, [*places, str(name or "")]))


def _place(server: Any, database: Any) -> str:
    host, port = None, None
    if isinstance(server, str):
        parts = urlsplit(server.strip() if "://" in server or server.startswith("/") else f"//{server.strip()}")
        host, _, port = parts.netloc.rpartition("@")[2].lower().rpartition(":")
        host, port = (host, port) if port.isdigit() else (f"{host}:{port}".lstrip(":"), None)
        if host and "://" not in server:
            port = port or _MEMCACHED_PORT
        database = (parts.path.strip("/") if host else None) or database
        host, database = host.strip("[]") or parts.path, parse_qs(parts.query).get("db", [database])[0]
    elif isinstance(server, Mapping):
        host, port = server.get("host"), server.get("port")
    elif isinstance(server, list | tuple):
        host, port = (*server, None, None)[:2]
    else:
        host, port = getattr(server, "host", None), getattr(server, "port", None)
    host = "" if host in _LOCAL else host or ""
    port, database = str(port or _PORT), str(database or 0)
    return f"{host}{f':{port}' * (port != str(_PORT))}{f'/{database}' * (database != '0')}"
