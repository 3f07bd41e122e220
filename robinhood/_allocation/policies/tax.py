"""The mechanism that the dynamic policies share: tax every partition, and hand the pool out by weight."""

from collections.abc import Mapping, Sequence

from robinhood._allocation.policies.base import Decision, PartitionState, Round, hold

# A partition with more unused space than this share of its used space has no use for more.
MAX_UNUSED = 0.3


def has_filled(partition: PartitionState) -> bool:
    return partition.unused_bytes <= MAX_UNUSED * partition.used_bytes


def tax_and_grant(state: Round, weights: Mapping[str, float], measure: str) -> Decision:
    """One round of the paper's rule. `measure` names the weights in the decision's reason."""
    claims = {p.name: weights.get(p.name, 0) for p in state.partitions if has_filled(p)}
    total = sum(claims.values())
    if not total:
        return hold(state, f"no full partition has any {measure}")
    levies = {p.name: state.tax * p.limit_bytes for p in state.partitions}
    top = max(claims, key=claims.__getitem__)
    return Decision(transfer(state.partitions, levies, claims), f"{top} has {claims[top] / total:.0%} of the {measure}")


def transfer(
    partitions: Sequence[PartitionState], levies: Mapping[str, float], claims: Mapping[str, float]
) -> dict[str, float]:
    """Take the levies, down to the floors, and share them by claim, up to the ceilings. What is left goes back."""
    taken = {p.name: max(0.0, min(levies.get(p.name, 0.0), p.limit_bytes - p.min_bytes)) for p in partitions}
    limits = {p.name: p.limit_bytes - taken[p.name] for p in partitions}
    left = _grant(limits, sum(taken.values()), claims, {p.name: p.max_bytes for p in partitions})
    _grant(limits, left, taken, {p.name: p.limit_bytes for p in partitions})
    return limits


def _grant(limits: dict[str, float], pool: float, claims: Mapping[str, float], caps: Mapping[str, float]) -> float:
    """Add the pool to `limits` in proportion to the claims, and return what the caps had no room for."""
    room = {
        name: caps[name] - limits[name] for name, claim in claims.items() if claim > 0 and caps[name] > limits[name]
    }
    total = sum(claims[name] for name in room)
    # Those that reach their cap soonest go first, so that what they leave is shared among the rest.
    for name in sorted(room, key=lambda name: room[name] / claims[name]):
        grant = min(room[name], pool * claims[name] / max(total, claims[name]))
        limits[name] += grant
        pool -= grant
        total -= claims[name]
    return pool
