"""A scenario's `[live]` table: what only a run on real processes needs to know."""

from msgspec import field

from robinhood._config.parsing import Settings
from robinhood._units import Duration

MAX_LOCUST_WORKERS = 64


class LiveSettings(Settings, frozen=True):
    # Locust processes besides the master. With none, one process sends everything.
    locust_workers: int = 0
    # A request that has no answer after this long has failed.
    timeout_s: Duration = field(default=30.0, name="timeout")

    def __post_init__(self) -> None:
        if not 0 <= self.locust_workers <= MAX_LOCUST_WORKERS:
            raise ValueError(f"locust_workers: expected 0 to {MAX_LOCUST_WORKERS}")
        if self.timeout_s == 0:
            raise ValueError("timeout: must be above zero")
