"""What the controllers decided lately. Controllers that decide alike in the same round share an entry."""

from collections import deque

from msgspec import Struct

from robinhood._wire.round_summary import RoundSummary

_KEPT = 50


class Decision(Struct):
    at_s: float
    reason: str
    servers: list[str]
    moved_bytes: int
    # The partition that gained the most on the first of the servers.
    gainer: str | None
    # The controllers are in `observe` mode, so nothing really moved.
    observing: bool


class DecisionLog:
    def __init__(self) -> None:
        self.newest_first: deque[Decision] = deque(maxlen=_KEPT)

    def add(
        self,
        server_id: str,
        status: RoundSummary,
        before: RoundSummary | None,
        observing: bool,
        interval_s: float,
        now_s: float,
    ) -> None:
        if before is not None and not status.moved_bytes and status.reason == before.reason:
            return
        for decision in self.newest_first:
            if now_s - decision.at_s >= interval_s:
                break
            if (decision.reason, decision.observing) == (
                status.reason,
                observing,
            ) and server_id not in decision.servers:
                decision.servers.append(server_id)
                decision.moved_bytes += status.moved_bytes
                return
        gainer = _gainer(status, before) if status.moved_bytes else None
        self.newest_first.appendleft(Decision(now_s, status.reason, [server_id], status.moved_bytes, gainer, observing))


def _gainer(status: RoundSummary, before: RoundSummary | None) -> str | None:
    earlier = {partition.name: partition.target_bytes for partition in before.partitions} if before else {}
    gains = {p.name: p.target_bytes - earlier.get(p.name, p.limit_bytes) for p in status.partitions}
    return max(gains, key=gains.__getitem__) if any(gain > 0 for gain in gains.values()) else None
