"""How much of a busy application's traffic is reported.

All senders keep the same share of their requests, one in 2 ** shift, so the reports stay a uniform sample and their
percentiles are unbiased. The exception is a sender that floods: it is thinned further, on its own, so that it cannot
push the rest out of the ring.
"""

import math
from collections.abc import Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from robinhood._rpc.protocol import MAX_SAMPLE_SHIFT

# Between two senders there is no telling which is the odd one.
MIN_SENDERS = 3
# A sender floods when it offers this many times what all the others do, and takes over half of the allowed rate.
_FLOOD_FACTOR = 10


class Sampling(Struct, frozen=True):
    shift: int = 0
    flooder: int | None = None
    flooder_shift: int = 0

    def shift_of(self, sender: int) -> int:
        return self.flooder_shift if sender == self.flooder else self.shift


def choose_sampling(rates: Mapping[int, float], max_rate: float) -> Sampling:
    """Bring the senders' requests a second within `max_rate` reports a second."""
    if len(rates) >= MIN_SENDERS:
        busiest = max(rates, key=rates.__getitem__)
        others = math.fsum(rate for sender, rate in rates.items() if sender != busiest)
        if rates[busiest] > max(_FLOOD_FACTOR * others, max_rate / 2):
            return Sampling(_shift(others, max_rate / 2), busiest, _shift(rates[busiest], max_rate / 2))
    return Sampling(_shift(sum(rates.values()), max_rate))


def thin(words: NDArray[np.uint64], shift: int, random: np.random.Generator) -> NDArray[np.uint64]:
    """Keep each report with one chance in 2 ** shift."""
    return words[random.random(len(words), np.float32) < 0.5**shift] if shift > 0 else words


def _shift(rate: float, max_rate: float) -> int:
    return min(math.ceil(math.log2(max(rate / max_rate, 1))), MAX_SAMPLE_SHIFT)
