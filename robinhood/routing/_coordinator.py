"""Plans for all the routers of one application. The RBC server holds one of these for each."""

from msgspec import Struct


class Split(Struct, frozen=True):
    """The share of one caller's calls to a component that goes to one replica."""

    # Empty for a service that no router calls.
    caller: str
    site: str
    component: str
    replica: str
    share: float
    delay_ms: float


class Coordinator:
    """Not thread-safe. It reads no clock: `now_s` is the holder's monotonic time."""

    def observe(self, payload: bytes, now_s: float) -> None:
        """Take in one router's measurements. Raises `ValueError`, and keeps nothing, if they are malformed."""

    def plan(self, now_s: float) -> bytes:
        """The plan for every router: empty when none reports, and the same bytes until a window has passed."""
        return b""

    def splits(self) -> list[Split]:
        return []
