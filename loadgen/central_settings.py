"""A scenario's `[central]` table: one more cache, which all app servers share, between their own and the backends."""

from msgspec import field

from robinhood._config.parsing import Settings
from robinhood._units import Duration, Size


class CentralSettings(Settings, frozen=True):
    memory_bytes: Size = field(name="memory")
    # A round trip in the simulator. A live run takes what its Redis takes.
    latency_s: Duration = field(default=0.0005, name="latency")

    def __post_init__(self) -> None:
        if self.memory_bytes <= 0:
            raise ValueError("memory: must be above zero")
        if self.latency_s >= 1:
            raise ValueError('latency: must be under 1s; write milliseconds as "2ms"')
