"""A backend's queue, in virtual time. Live backends call these functions, and the simulator compiles them."""

from collections.abc import MutableSequence


def work_s(load_time_s: float, key_time_s: float, keys: int, variation: float, exponential: float) -> float:
    """The work in a load of `keys` keys at full capacity. `exponential` is a random draw with mean 1."""
    return (load_time_s + key_time_s * keys) * (1 - variation + variation * exponential)


def is_shed(free_at_s: MutableSequence[float], now_s: float, max_wait_s: float) -> bool:
    """Whether a load would wait too long. It then takes no worker, and ends after `max_wait_s`."""
    return free_at_s[0] - now_s > max_wait_s


def serve(free_at_s: MutableSequence[float], now_s: float, service_s: float, max_wait_s: float) -> float:
    """Queue a load, and return when it ends. `free_at_s` is a heap of the times at which the workers fall idle."""
    start_s = max(now_s, free_at_s[0])
    if start_s - now_s > max_wait_s:
        return now_s + max_wait_s
    end_s = start_s + service_s
    # This is `heapq.heapreplace`, which Numba cannot apply to an array.
    at, child = 0, 1
    while child < len(free_at_s):
        if child + 1 < len(free_at_s) and free_at_s[child + 1] < free_at_s[child]:
            child += 1
        if end_s <= free_at_s[child]:
            break
        free_at_s[at] = free_at_s[child]
        at, child = child, 2 * child + 1
    free_at_s[at] = end_s
    return end_s
