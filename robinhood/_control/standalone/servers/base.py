"""What the controller asks of a kind of cache server."""

from abc import ABC, abstractmethod
from typing import ClassVar

from msgspec import Struct

from robinhood._errors import ServiceError

TIMEOUT_S = 1.0


class UnreachableError(ServiceError):
    """The server is down, frozen, or not yet listening."""


class CannotResizeError(ServiceError):
    """The server answers, but will not let its memory be changed."""


class UnsafeServerError(CannotResizeError):
    """The server would serve old values, or store nothing, as it is set up."""


class Reading(Struct, frozen=True):
    # Zero for a server with no limit.
    limit_bytes: int
    used_bytes: int
    # What it has or may take. This is above the limit until a shrink is complete.
    held_bytes: int
    # The least that it could be shrunk to as things stand.
    floor_bytes: int


class CacheServer(ABC):
    """A connection to one server. Each method that talks to it may raise either of the errors above."""

    program: ClassVar[str]
    # The smallest limit that works, and the part of the budget that one server must be able to count on.
    min_limit_bytes: ClassVar[int]
    least_bytes: ClassVar[int]
    environment: ClassVar[dict[str, str]] = {}

    def __init__(self, address: str) -> None:
        self.address = address
        # Of the socket of a server that we start.
        self.socket_mode = 0o660

    @abstractmethod
    def arguments(self, limit_bytes: int, floor_bytes: float) -> list[str]:
        """How to start one at `address`. `floor_bytes` is the most that it may refuse to give back."""

    @abstractmethod
    def attach(self) -> None:
        """Check that a server which somebody else started can be resized, and is safe to use."""

    def tend(self, backends: int) -> None:  # noqa: B027
        """Keep the eviction settings right for a partition of so many backends. Never called on one that is watched."""

    @abstractmethod
    def read(self) -> Reading: ...

    @abstractmethod
    def set_limit(self, limit_bytes: int) -> None: ...

    @abstractmethod
    def release(self) -> bool:
        """Take a short step toward giving back what the last reading showed above the limit.

        Returns whether there are more steps to take before it is worth reading again.
        """

    @abstractmethod
    def close(self) -> None: ...
