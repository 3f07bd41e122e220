"""Notice a sender that would steer everybody's memory by itself.

It may have a broken clock, a bad network card or a cold cache, or it may just be much larger than the rest. Whichever
it is, the answer is the same: the others are given counts without it, and it is given counts of the whole fleet.
"""

import math
from collections.abc import Mapping

import numpy as np

from rbc_server.ring import SENDER_MASK, Words
from rbc_server.sampling import MIN_SENDERS
from robinhood._allocation.counting import band_ranks

# With twice the requests of all the others together, a sender decides where the percentiles lie.
_VOLUME_FACTOR = 2
# How many standard deviations above half of the band a sender must be, so that chance does not single it out.
_SIGMAS = 3


def dominant_sender(ordered: Words, band: tuple[float, float], rates: Mapping[int, float]) -> int | None:
    """The sender with far the most requests, or with most of the band. `rates` has each one's requests a second."""
    if len(rates) < MIN_SENDERS:
        return None
    busiest = max(rates, key=rates.__getitem__)
    if rates[busiest] > _VOLUME_FACTOR * (sum(rates.values()) - rates[busiest]):
        return busiest
    ranks = band_ranks(len(ordered), band)
    held = np.bincount((ordered[ranks.start : ranks.stop] & np.uint64(SENDER_MASK)).astype(np.intp), minlength=1)
    return int(held.argmax()) if held.max() > (len(ranks) + _SIGMAS * math.sqrt(len(ranks))) / 2 else None
