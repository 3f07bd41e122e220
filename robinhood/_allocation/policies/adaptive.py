"""The default policy: share memory by need, which is the harm of a backend's misses times the payoff of memory to it.

1. A partition's *usual* claim is its share of the need, averaged over minutes. Blocking counts have a say in it.
2. When a backend's loads slow down, or its need leaps, an *alarm* raises its claim at once. The alarm then fades.
3. Claims set targets. Without an alarm, memory moves only to a partition that is far below its target.
4. A partition gets memory only as fast as it fills it, and none once more has proved futile. What it leaves empty goes
   to the others.
"""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from robinhood._allocation.policies.base import Decision, PartitionState, Policy, Round, hold
from robinhood._allocation.policies.harm import Harm
from robinhood._allocation.policies.payoff import Payoff
from robinhood._allocation.policies.sharing import Sharing
from robinhood._allocation.policies.tax import transfer
from robinhood._units import MB

# How far back "recent" reaches. The other spans are multiples of it, or of the interval if that is longer.
_RECENT_REQUESTS = 500
_ALARM_SPAN = 10
_USUAL_SPAN = 120

# Only a backend with a high payoff can be rescued from a spike. So a payoff below this one is discounted further,
_FULL_PAYOFF = 0.7
# unless it may be low for lack of memory, with less than this part of an even share.
_SMALL_SHARE = 0.5
# The say of the blocking counts in the usual claim, while the P99 meets the SLO and while it does not.
_BLOCKING_SAY, _BLOCKING_SAY_OVER_SLO = 0.1, 0.5

# An alarm needs loads slower than usual by the first factor, or a need above the usual by the second.
_ALARM_SLOWDOWN, _ALARM_LEAP = 1.15, 5.0
# New memory takes time to fill, so an alarm claims ahead of the need, by this power of the slowdown.
_FORESIGHT = 4
# An alarm claims at most this multiple of the others' usual claims, so that calm backends keep a floor. With a low
# payoff it claims less, or it would overload the donors for little gain.
_MAX_ALARM = 6.0
# A fading alarm claims at most this multiple of what a new one could.
_MAX_LULL = 3.0
# Trouble is not usual: a round with an alarm counts this much toward the usual claims.
_ALARM_WEIGHT = 0.1

# How far above the limit a target has to be, as a share of it: at rest, and just after a serious alarm.
_TOLERANCE, _TOLERANCE_AFTER_ALARM = 0.4, 0.15
# The empty space that a partition can be given at first: a share of the budget, and over a page of memcached.
_FIRST_GRANT, _LEAST_GRANT_BYTES = 0.02, 2 * MB
# A partition that has stopped growing keeps this share of what it uses as empty space, or two grants if that is more.
_HEADROOM = 0.1


class _Account:
    """What the policy remembers of one partition."""

    def __init__(self, usual: float = 0.0) -> None:
        self.harm, self.payoff = Harm(), Payoff()
        # Its payoff as a share of a full one, and what a unit of its harm counts for.
        self.promise = self.worth = 0.0
        # Its two claims, as shares of all usual claims.
        self.usual, self.alarm = usual, 0.0
        self.alarmed = False
        # What it uses, the empty space that it could fill soon, and the empty space that it may keep.
        self.used_bytes = self.fillable_bytes = self.headroom_bytes = 0.0

    @property
    def need(self) -> float:
        return self.harm.total * self.worth

    def measure(self, used_bytes: float, budget_bytes: float) -> None:
        self.fillable_bytes = max(2 * (used_bytes - self.used_bytes), _FIRST_GRANT * budget_bytes, _LEAST_GRANT_BYTES)
        self.headroom_bytes = max(_HEADROOM * used_bytes, 2 * self.fillable_bytes)
        self.used_bytes = used_bytes

    def weigh(self, small_bytes: float) -> None:
        hit_ratio = self.harm.hit_ratio
        self.promise = 0.0 if hit_ratio is None else min(self.payoff.estimate(hit_ratio) / _FULL_PAYOFF, 1.0)
        self.worth = self.promise * min(1.0, self.promise * max(1.0, small_bytes / max(self.used_bytes, 1.0)))

    def usable_bytes(self, limit_bytes: float) -> float:
        """The highest target that makes sense for it."""
        is_full = limit_bytes - self.used_bytes <= self.headroom_bytes / 2
        room_bytes = self.used_bytes if is_full else min(self.used_bytes, self.headroom_bytes)
        return min(self.used_bytes + room_bytes, limit_bytes if self.payoff.futile else math.inf)

    def raise_alarm(self, all_need: float, kept: float) -> None:
        """An alarm claims as much, beside the others' usual claims, as this need is beside theirs."""
        others = 1 - self.usual
        slowdown = self.harm.slowdown
        per_harm = slowdown**_FORESIGHT * self.worth * others / max(all_need - self.need, all_need * 1e-6)
        sure = min(per_harm * self.harm.at_least, _MAX_ALARM * math.sqrt(self.promise) * others)
        self.alarmed = sure > self.usual * (1 if slowdown > _ALARM_SLOWDOWN else _ALARM_LEAP)
        # An alarm outlasts a lull, but not the end of the trouble.
        fading = min(kept * self.alarm, _MAX_LULL * per_harm * self.harm.total)
        self.alarm = max(sure, fading) if self.alarmed else fading


class Adaptive(Policy):
    def __init__(self) -> None:
        self._accounts: dict[str, _Account] = {}
        self._rounds = 0.0
        # For how many more spans the donors to a serious alarm, one that outweighed all usual claims, are paid back.
        self._unsettled = 0.0
        self._sharing = Sharing()

    def decide(self, state: Round) -> Decision:
        spans = _recent_spans(state)
        self._observe(state, spans)
        futile = frozenset(p.name for p in state.partitions if p.blocking and self._is_futile(p))
        all_need = sum(account.need for account in self._accounts.values())
        if not all_need:
            return replace(hold(state, "no backend has misses that memory could save"), futile=futile)
        self._update_claims(state, all_need, min(spans, 1.0))
        if sharing := self._share_server(state, spans, all_need):
            reason = f"{len(sharing)} calm partitions now share the server of {sharing[0]}"
            return replace(hold(state, reason), futile=futile, sharing=sharing)
        targets = self._targets(state)
        wants = self._wants(state, targets)
        spare = {p.name: max(0.0, p.limit_bytes - targets[p.name]) for p in state.partitions}
        if not wants or not any(spare.values()):
            return replace(hold(state, "no full partition is far below its target"), futile=futile)
        part = sum(wants.values()) / sum(spare.values())
        levies = {name: part * spare_bytes for name, spare_bytes in spare.items()}
        return Decision(transfer(state.partitions, levies, wants), self._reason(wants, all_need), futile)

    def _observe(self, state: Round, spans: float) -> None:
        self._accounts = {p.name: self._accounts.get(p.name) or _Account() for p in state.partitions}
        budget_bytes = sum(p.limit_bytes for p in state.partitions)
        for p in state.partitions:
            account = self._accounts[p.name]
            account.harm.observe(p.fleet, math.exp(-spans), state.p99_ms or math.inf, spans * _RECENT_REQUESTS)
            account.payoff.observe(p, budget_bytes)
            account.measure(p.used_bytes, budget_bytes)
            account.weigh(_SMALL_SHARE * budget_bytes / len(state.partitions))

    def _is_futile(self, partition: PartitionState) -> bool:
        account = self._accounts[partition.name]
        return account.payoff.futile or (account.harm.total > 0 and account.harm.hit_ratio is None)

    def _update_claims(self, state: Round, all_need: float, spans: float) -> None:
        weight = _ALARM_WEIGHT if any(account.alarmed for account in self._accounts.values()) else 1.0
        self._rounds += weight
        # At first there is little past to average, and the latest rounds say the most.
        pace = max(2 / (self._rounds + 1), spans / _USUAL_SPAN)
        blocking = {p.name: p.blocking * self._accounts[p.name].worth for p in state.partitions}
        all_blocking = sum(blocking.values())
        say = _BLOCKING_SAY_OVER_SLO if state.p99_ms > (state.slo_ms or math.inf) else _BLOCKING_SAY
        for name, account in self._accounts.items():
            share = account.need / all_need
            if all_blocking:
                share += say * (blocking[name] / all_blocking - share)
            account.usual += weight * pace * (share - account.usual)
            account.raise_alarm(all_need, kept=math.exp(-spans / _ALARM_SPAN))
            account.harm.update_baseline(pace)
        serious = any(account.alarm > 1 for account in self._accounts.values())
        self._unsettled = _USUAL_SPAN if serious else self._unsettled - spans

    def _share_server(self, state: Round, spans: float, all_need: float) -> tuple[str, ...]:
        accounts = self._accounts
        self._sharing.observe(state, spans * _RECENT_REQUESTS)
        if not self._sharing.is_due or any(a.alarmed or a.harm.slowdown > _ALARM_SLOWDOWN for a in accounts.values()):
            return ()
        claims = {name: max(each.usual, each.alarm, each.need / all_need) for name, each in accounts.items()}
        if sharing := self._sharing.choose(state, claims):
            # What was learnt of the first one's loads and payoff does not hold for them all.
            accounts[sharing[0]] = _Account(sum(accounts[name].usual for name in sharing))
        return sharing

    def _targets(self, state: Round) -> dict[str, float]:
        """All memory, shared by claim. What one cannot use goes to the others."""
        claims = {name: max(account.usual, account.alarm) for name, account in self._accounts.items()}
        bytes_per_claim = sum(p.limit_bytes for p in state.partitions) / (sum(claims.values()) or 1)
        bounded, above_floor = [], {}
        for p in state.partitions:
            bounded.append(replace(p, max_bytes=min(p.max_bytes, self._accounts[p.name].usable_bytes(p.limit_bytes))))
            # A claim within the floor keeps a little weight, for memory that the others cannot use.
            above_floor[p.name] = max(claims[p.name] * bytes_per_claim - p.min_bytes, claims[p.name])
        return transfer(bounded, {p.name: p.limit_bytes for p in bounded}, above_floor)

    def _wants(self, state: Round, targets: Mapping[str, float]) -> dict[str, float]:
        """The bytes that each partition is to gain in this round."""
        budget_bytes = sum(p.limit_bytes for p in state.partitions)
        movable_bytes = budget_bytes - sum(p.min_bytes for p in state.partitions)
        tolerance = _TOLERANCE_AFTER_ALARM if self._unsettled > 0 else _TOLERANCE
        # What one partition no longer needs is a small gain for each of many, and none of them would ask for it.
        surplus = self._unsettled > 0 and any(
            p.used_bytes - targets[p.name] > max(tolerance * targets[p.name], _FIRST_GRANT * budget_bytes)
            for p in state.partitions
        )
        surplus = surplus or any(
            min(p.limit_bytes - targets[p.name], p.unused_bytes - self._accounts[p.name].headroom_bytes) > MB
            for p in state.partitions
        )
        wants = {}
        for p in state.partitions:
            account, gap_bytes = self._accounts[p.name], targets[p.name] - p.limit_bytes
            # For a partition that has most of the memory, "far" is measured against what the others have left.
            scale_bytes = min(p.limit_bytes, movable_bytes - (p.limit_bytes - p.min_bytes))
            if account.alarmed or surplus or gap_bytes > tolerance * scale_bytes:
                # Donors lose their items at once, so space that would stand empty is better left with them.
                wants[p.name] = min(gap_bytes, account.fillable_bytes - p.unused_bytes)
        return {name: want for name, want in wants.items() if want >= 1}

    def _reason(self, wants: Mapping[str, float], all_need: float) -> str:
        name = max(wants, key=wants.__getitem__)
        account = self._accounts[name]
        if not account.alarmed:
            return f"{name} is far below its target, with {account.usual:.0%} of the usual need"
        if account.harm.slowdown > _ALARM_SLOWDOWN:
            return f"loads from {name} are {account.harm.slowdown:.1f} times slower than usual"
        return f"{name} suddenly has {account.need / all_need:.0%} of the need"


def _recent_spans(state: Round) -> float:
    """This round's length, in spans of `_RECENT_REQUESTS`. Loads stand in where the application marks no requests."""
    if state.requests and state.window_s:
        return state.requests * state.interval_s / state.window_s / _RECENT_REQUESTS
    return sum(sum(p.fleet.loads.values()) for p in state.partitions) / _RECENT_REQUESTS
