"""Times as Jaeger and Zipkin write them."""

import math

from testbed.analyze.spans import UNTIMED

Microseconds = int | float | None


def to_nanoseconds(start_us: Microseconds, duration_us: Microseconds) -> tuple[int, int]:
    """A span's start and duration."""
    if type(start_us) is int and type(duration_us) is int:
        return start_us * 1000, duration_us * 1000
    if start_us is None or duration_us is None or not math.isfinite(start_us + duration_us):
        return 0, UNTIMED
    # A float holds the microseconds since 1970 exactly, but not the nanoseconds.
    whole_us, fraction_us = divmod(start_us, 1)
    return int(whole_us) * 1000 + round(fraction_us * 1000), round(duration_us * 1000)
