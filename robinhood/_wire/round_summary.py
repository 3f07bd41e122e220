"""What a controller tells the RBC server about itself. Values only, and no gRPC."""

from msgspec import Struct, field

from robinhood._wire.status import StaleServing


class PartitionSummary(Struct, frozen=True):
    name: str
    backends: tuple[str, ...]
    limit_bytes: int
    used_bytes: int
    # What the policy asked for. It differs from the limit during a resize, and in `observe` mode.
    target_bytes: int
    # It blocks slow requests, but more memory does not help.
    futile: bool = False


class RoundSummary(Struct, frozen=True):
    """The outcome of a controller's last round."""

    partitions: tuple[PartitionSummary, ...]
    reason: str
    # What the round decided to move between partitions.
    moved_bytes: int = 0
    stale_if_slow: dict[str, StaleServing] = field(default_factory=dict)
