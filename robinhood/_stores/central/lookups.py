"""Lookups on several memcached servers at once, whose answers are taken as they come."""

import math
import select
from collections.abc import Sequence
from time import monotonic
from typing import Self

from robinhood._stores.base import Found
from robinhood._stores.central.member import Member
from robinhood._stores.server import Asked

# An answer is late when it has taken this much longer than the first. A difference that is only noise does not count.
_LATE_SHARE, _LEAST_LATE_S = 0.2, 0.002


class Lookups:
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s, self._start_s = timeout_s, monotonic()
        # None for a server that failed.
        self.answers: dict[Member, Found | None] = {}
        self.pending: dict[int, tuple[Member, Asked]] = {}
        self.late_s = math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for member, ticket in self.pending.values():
            member.raw.abandon(ticket)

    def ask(self, member: Member, stored_keys: Sequence[bytes]) -> None:
        ticket = member.raw.ask(stored_keys)
        if ticket is None or ticket[0] is None:
            self.answers[member] = member.raw.answer(ticket)
        else:
            self.pending[ticket[0].fileno()] = member, ticket

    def wait(self, until_s: float) -> list[Member]:
        """Take the next answers, or failures. There are none only if `until_s` comes first."""
        poll, oldest = select.poll(), next(iter(self.pending))
        for descriptor in self.pending:
            poll.register(descriptor, select.POLLIN)
        deadline_s = self.pending[oldest][1][3] + self._timeout_s
        ready = [descriptor for descriptor, _ in poll.poll(max(min(until_s, deadline_s) - monotonic(), 0) * 1000)]
        answered = []
        for descriptor in ready or [oldest] * (deadline_s <= until_s):
            member, ticket = self.pending.pop(descriptor)
            found = self.answers[member] = member.raw.answer(ticket)
            answered.append(member)
            if found is not None and self.late_s == math.inf:
                self.late_s = (now_s := monotonic()) + max((now_s - self._start_s) * _LATE_SHARE, _LEAST_LATE_S)
        return answered
