"""The controllers of one application that have been heard from lately."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rbc_server.checks import OverLimitError
from rbc_server.ring import SENDER_MASK
from robinhood._rpc import rbc_pb2 as pb
from robinhood._wire.round_summary import RoundSummary

MAX_SENDERS = 4096

_RATE_MEMORY_S = 5.0
_SILENT_ROUNDS, _MIN_SILENCE_S, _MAX_SILENCE_S = 3, 10.0, 3600.0


class Terms(NamedTuple):
    """How a sender wants its application counted."""

    interval_s: float
    band: tuple[float, float]
    slo_ms: float | None

    @classmethod
    def of(cls, sender: pb.Sender) -> "Terms":
        return cls(sender.interval_s, (sender.band_low, sender.band_high), sender.slo_ms or None)


@dataclass(slots=True)
class Sender:
    server_id: str
    number: int
    terms: Terms
    heard_s: float
    backends_named: int = 0
    status: RoundSummary | None = None
    policy: str = ""
    observing: bool = False
    _rate: float = 0.0
    _rate_at_s: float = 0.0

    def rate(self, now_s: float) -> float:
        """Its requests a second, of late."""
        return self._rate * math.exp(min(self._rate_at_s - now_s, 0) / _RATE_MEMORY_S)

    def offered(self, requests: int, now_s: float) -> None:
        self._rate, self._rate_at_s = self.rate(now_s) + requests / _RATE_MEMORY_S, now_s


class Senders:
    def __init__(self) -> None:
        self._by_id: dict[str, Sender] = {}
        self._serials = itertools.count()

    def __iter__(self) -> Iterator[Sender]:
        return iter(self._by_id.values())

    def __len__(self) -> int:
        return len(self._by_id)

    def heard(self, message: pb.Sender, now_s: float) -> Sender:
        sender = self._by_id.get(message.server_id)
        if sender is None:
            if len(self._by_id) >= MAX_SENDERS:
                raise OverLimitError(f"this application already has {MAX_SENDERS:,} controllers, which is the limit")
            sender = Sender(message.server_id, self._free_number(), Terms.of(message), now_s)
            self._by_id[sender.server_id] = sender
        sender.terms, sender.heard_s = Terms.of(message), now_s
        return sender

    def forget_silent(self, now_s: float) -> None:
        for sender in list(self):
            patience_s = min(max(_SILENT_ROUNDS * sender.terms.interval_s, _MIN_SILENCE_S), _MAX_SILENCE_S)
            if now_s - sender.heard_s > patience_s:
                del self._by_id[sender.server_id]

    def rates(self, now_s: float) -> dict[int, float]:
        """The requests a second of each sender that has reported any, by its number."""
        return {sender.number: rate for sender in self if (rate := sender.rate(now_s))}

    def majority_terms(self) -> Terms | None:
        """Among equals the newest sender wins, since it has the newest configuration."""
        votes = Counter(sender.terms for sender in reversed(self._by_id.values()))
        return votes.most_common(1)[0][0] if votes else None

    def _free_number(self) -> int:
        """Numbers are not reused soon, because a departed sender's reports are still in the ring."""
        taken = {sender.number for sender in self}
        return next(number for serial in self._serials if (number := serial & SENDER_MASK) not in taken)
