"""Asking a running controller for its status, or for its workers' reports."""

import contextlib
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct

from robinhood._config import Config, layout
from robinhood._errors import ServiceError
from robinhood._stores.shm import removal
from robinhood._units import format_size
from robinhood._wire import frames
from robinhood._wire.status import Status

ANSWER_TIMEOUT_S = 5.0


class NotListeningError(ServiceError):
    """The socket is missing, or its controller has gone."""


def fetch_status(config: Config) -> Status:
    return find_controller(config)[1]


def find_controller(config: Config) -> tuple[str, Status]:
    """A controller's socket and status. Of embedded controllers, one for each process, this finds the busiest."""
    folder = layout.socket_dir(config)
    if Path(folder).exists() and (problem := layout.runtime_dir_problem(config)):
        raise ServiceError(problem)
    if config.store != "memory":
        path = layout.controller_socket(config)
        try:
            return path, _ask_status(path)
        except NotListeningError:
            if config.store != "shm":
                raise
            raise ServiceError(_idle_pool(config)) from None
    found = {}
    for path in layout.embedded_sockets(config):
        with contextlib.suppress(ServiceError):
            found[path] = _ask_status(path)
    if not found:
        raise ServiceError(
            'with store = "memory" the controller is a thread of the application, '
            "and no running process has used a cache with this configuration"
        )
    return max(found.items(), key=lambda item: item[1].requests)


def _idle_pool(config: Config) -> str:
    if not (size_bytes := removal.size_bytes(config)):
        return f"this user has no pool for app {config.app!r}, which would be at {layout.runtime_dir(config)}"
    return (
        f"app {config.app!r} has a pool of {format_size(size_bytes)} at {layout.runtime_dir(config)}, but no running "
        "process uses it, so there is no controller to ask"
    )


def converse(path: str, request: Struct, duration_s: float) -> Iterator[Struct]:
    """Send a request, and yield what the controller sends back within the time."""
    reader = frames.FrameReader(frames.FROM_CONTROLLER)
    deadline = time.monotonic() + duration_s
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.settimeout(ANSWER_TIMEOUT_S)
            connection.connect(path)
            connection.sendall(frames.frame(request))
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotListeningError(
                f"no controller is listening at {path}; start `robinhood controller` with the same --config"
            ) from None
        except OSError as error:
            raise ServiceError(f"cannot reach the controller at {path}: {error.strerror or error}") from None
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                connection.settimeout(left_s)
                data = connection.recv(frames.READ_BYTES)
            except TimeoutError:
                return
            except OSError:
                data = b""
            if not data:
                raise ServiceError(f"the controller at {path} went away")
            for message in reader.feed(data):
                if isinstance(message, frames.Refuse):
                    raise ServiceError(f"the controller refused: {message.reason}")
                yield message


def _ask_status(path: str) -> Status:
    for message in converse(path, frames.AskStatus(), ANSWER_TIMEOUT_S):
        if isinstance(message, frames.TellStatus):
            return message.status
    raise ServiceError(f"the controller at {path} did not answer in {ANSWER_TIMEOUT_S:.0f} s; it may be frozen")
