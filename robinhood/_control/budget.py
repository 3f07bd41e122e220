"""Dividing the budget: starting sizes, whole pages, and loans of idle memory. Pure functions."""

import math
from collections.abc import Mapping

from robinhood._allocation.policies.tax import MAX_UNUSED
from robinhood._config import Config
from robinhood._config.layout import PartitionLayout
from robinhood._errors import ConfigError
from robinhood._units import MB, format_size

# A partition's floor and ceiling.
Bounds = tuple[float, float]

# A lender keeps room to double, and this much of its own share however empty it is.
_LENDER_HEADROOM = 2
_LENDER_KEEPS = 1 / 8


def check_budget(
    config: Config, layouts: Mapping[str, PartitionLayout], min_limit_bytes: int = 0, least_bytes: int = 0
) -> None:
    """Refuse a budget that is short of the starting sizes, or of every floor rising to `least_bytes` at once."""
    needed = max(
        sum(max(min_limit_bytes, p.min_bytes, p.start_bytes or 0) for p in layouts.values()),
        sum(max(least_bytes, p.min_bytes) for p in layouts.values()),
    )
    if needed <= config.budget_bytes:
        return
    least = f"at least {format_size(least_bytes)}, and " if least_bytes else ""
    raise ConfigError(
        f"memory: {format_size(config.budget_bytes)} is too small for {len(layouts)} {config.store} partition(s), "
        f"which need {math.ceil(needed / MB)}MB. Each takes {least}any `memory` or `min_memory` of its backends. "
        "Raise `memory`, or let backends share a `partition`."
    )


def spread(total: float, weights: Mapping[str, float], bounds: Mapping[str, Bounds]) -> dict[str, float]:
    """Share `total` by weight, within the bounds. Only floors can make the sum larger, and only ceilings smaller."""
    sizes: dict[str, float] = {}
    free = {name: max(weight, 1.0) for name, weight in weights.items()}
    while free:
        scale = (total - sum(sizes.values())) / sum(free.values())
        clamped = {name: min(max(scale * weight, bounds[name][0]), bounds[name][1]) for name, weight in free.items()}
        errors = {name: clamped[name] - scale * weight for name, weight in free.items()}
        # Whichever side is further out of bounds stays clamped after the rest have been scaled again.
        excess = sum(errors.values())
        for name, error in errors.items():
            if not excess or error * excess > 0:
                sizes[name] = clamped[name]
                del free[name]
    return {name: sizes[name] for name in weights}


def starting_limits(
    budget_bytes: int,
    bounds: Mapping[str, Bounds],
    pinned: Mapping[str, float],
    current: Mapping[str, float],
    fill: bool = True,
) -> dict[str, float]:
    """Give the `pinned` partitions their sizes, and the rest of the budget to the others.

    Those keep the proportions of their `current` sizes, and one that has none gets the mean. With `fill`, memory that
    is left over because all are pinned is handed out too.
    """
    known = [current[name] for name in bounds if name in current and name not in pinned]
    mean = sum(known) / len(known) if known else 1.0
    weights = {name: current.get(name, mean) for name in bounds if name not in pinned}
    limits = spread(budget_bytes - sum(pinned.values()), weights, bounds) | dict(pinned)
    total = budget_bytes if fill else min(budget_bytes, sum(limits.values()))
    return spread(total, {name: limits[name] for name in bounds}, bounds)


def whole_pages(limits: Mapping[str, float], previous: Mapping[str, int], page_bytes: int) -> dict[str, int]:
    """Round limits to pages, each within one page, with no larger sum, and changing as few as possible.

    Moving a page throws its items away, so a limit that hovers around a boundary must not move one back and forth.
    """
    exact = {name: round(limit / page_bytes, 6) for name, limit in limits.items()}
    pages = {
        name: min(max(previous.get(name, 0) // page_bytes, math.floor(size)), math.ceil(size))
        for name, size in exact.items()
    }
    spare = math.floor(round(sum(limits.values()) / page_bytes, 6)) - sum(pages.values())
    step = 1 if spare > 0 else -1
    for name in sorted(pages, key=lambda name: step * (pages[name] - exact[name]))[: abs(spare)]:
        pages[name] += step
    return {name: count * page_bytes for name, count in pages.items()}


def lend_idle(shares: Mapping[str, float], used: Mapping[str, int], bounds: Mapping[str, Bounds]) -> dict[str, float]:
    """Limits under which partitions that have filled their share borrow from those that are mostly empty.

    The shares stay as the policy set them, so a loan is called back as soon as the lender's own use grows.
    """
    full = {name: share for name, share in shares.items() if share <= (1 + MAX_UNUSED) * used[name]}
    idle = {
        name: max(0.0, share - max(_LENDER_HEADROOM * used[name], _LENDER_KEEPS * share, bounds[name][0]))
        for name, share in shares.items()
    }
    # A borrower too only gets room to double, so that what it cannot use goes to the others.
    wanted = {
        name: (share, max(share, min(_LENDER_HEADROOM * used[name], bounds[name][1]))) for name, share in full.items()
    }
    pool = sum(idle.values())
    if not full or not pool:
        return dict(shares)
    borrowers = spread(sum(full.values()) + pool, full, wanted)
    lent = (sum(borrowers.values()) - sum(full.values())) / pool
    return {name: share - lent * idle[name] for name, share in shares.items()} | borrowers
