"""App servers for the client's benchmarks: real partitions on loopback, each set under a real controller."""

import os
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from robinhood._config import load_config
from robinhood._config.names import split_host_port
from robinhood._control.status_client import fetch_status
from robinhood._errors import ServiceError
from testbed.live.processes import LOOPBACK, Processes


@contextmanager
def processes() -> Iterator[Processes]:
    with tempfile.TemporaryDirectory() as logs, Processes(Path(logs)) as children:
        yield children


def start_server(children: Processes, store: str, memory_mb: int = 64) -> str:
    """Start a memcached or a Redis on a TCP port, and return its address."""
    address = children.free_address()
    port = split_host_port(address)[1]
    as_root = ["-u", "root"] if os.geteuid() == 0 else []
    command = {
        "memcached": ["memcached", "-l", LOOPBACK, "-p", port, "-t", 1, "-m", memory_mb, *as_root],
        "redis": ["redis-server", "--bind", LOOPBACK, "--port", port, "--save", ""],
    }[store]
    children.start(f"{store}-{port}", command)

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, port)) == 0

    children.wait_until(f"{store}-{port}", listens)
    return address


def start_app_server(
    children: Processes, name: str, store: str, backends: Sequence[str], tcp: bool = False, settings: str = ""
) -> Path:
    """Start a controller and its partitions, on its own Unix sockets or on TCP, and return the configuration file."""
    text = f'memory = "{64 * len(backends)}MB"\nstore = "{store}"\nruntime_dir = "{name}"\n{settings}\n'
    for backend in backends:
        text += f"[backends.{backend}]\n" + (f'address = "{start_server(children, store)}"\n' if tcp else "")
    file = children.scratch / f"{name}.toml"
    file.write_text(text)
    children.start(name, [Path(sys.executable).with_name("robinhood"), "controller", "--config", file])

    def ready() -> bool:
        try:
            partitions = fetch_status(load_config(file)).partitions
        except ServiceError:
            return False
        return len(partitions) == len(backends) and not any(partition.problem for partition in partitions.values())

    children.wait_until(name, ready)
    return file
