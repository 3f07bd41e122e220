"""Names and addresses: the settings that are text with a shape."""

import re
import socket
from typing import Annotated

MAX_NAME_CHARS = 128
MAX_BACKENDS = 1024
# The backend of entries that are given none.
DEFAULT_BACKEND = "default"
# What the central cache is called where it is counted and blamed like a backend.
CENTRAL = "central"

_HOST_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([^\s:/\[\]]+)):([0-9]{1,5})")


def parse_name(value: object) -> str:
    """The name of an application, backend, partition, site or replica. Any printable text will do."""
    if not isinstance(value, str) or not value.isprintable() or not 0 < len(value) <= MAX_NAME_CHARS:
        raise ValueError(f"a name is 1 to {MAX_NAME_CHARS} printable characters, got {value!r:.200}")
    return value


def split_host_port(value: object) -> tuple[str, int]:
    match = _HOST_PORT.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None or int(match[3]) > 65535:
        raise ValueError(f'expected "host:port" or "[IPv6 address]:port", got {value!r}')
    return match[1] or match[2], int(match[3])


def bindable_host(host: str) -> str:
    """`::` stands for every address of both families, which on a kernel without IPv6 is `0.0.0.0`."""
    return "0.0.0.0" if host == "::" and not socket.has_dualstack_ipv6() else host


def parse_host_port(value: object) -> str:
    split_host_port(value)
    return str(value).strip()


def parse_address(value: object) -> str:
    """A cache server's address: "host:port", or the absolute path of a Unix socket."""
    if isinstance(value, str) and value.removeprefix("unix:").startswith("/"):
        return value.removeprefix("unix:")
    try:
        return parse_host_port(value)
    except ValueError:
        raise ValueError(f'expected "host:port" or the absolute path of a socket, got {value!r}') from None


Name = Annotated[str, parse_name]
HostPort = Annotated[str, parse_host_port]
Address = Annotated[str, parse_address]
