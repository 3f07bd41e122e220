"""The clock by which entries and leases expire: Unix time that is never set back.

Entries are shared between processes and releases, so they carry Unix time. When the system's clock is set back, this
one goes on as it was, and from then on leads it by the size of the step. Steps forward are followed.
"""

from time import monotonic, time

_LEAST_STEP_S = 0.01

# The system's clock less the monotonic one, and the lead. One tuple, so that threads need no lock.
state = (time() - monotonic(), 0.0)


def now() -> float:
    offset_s, lead_s = state
    system_s = time()
    if abs(system_s - monotonic() - offset_s) < _LEAST_STEP_S:
        return system_s + lead_s
    return _adjust()


def lead() -> float:
    """How many seconds `now` is ahead of the system's clock."""
    now()
    return state[1]


def catch_up(lead_s: float) -> None:
    """Take the lead of an older process on this host, which saw a step that this one did not."""
    global state
    if lead_s > lead():
        state = state[0], lead_s


def _adjust() -> float:
    global state
    offset_s, lead_s = state
    # A thread can be paused between two readings, which must not look like a step.
    before_s, system_s, after_s = monotonic(), time(), monotonic()
    if (step_s := offset_s - (system_s - before_s)) > _LEAST_STEP_S / 2:
        lead_s += step_s
        state = system_s - before_s, lead_s
    elif system_s - after_s > offset_s:
        state = system_s - after_s, lead_s
    return system_s + lead_s
