"""Reading what a cache would report."""

from robinhood._control.local_counts import unpack
from robinhood._wire.reports import BACKEND_MASK, BACKEND_SHIFT


def blamed(report):
    """The backend of each request, or None."""
    return [[None, *report.backends][word >> BACKEND_SHIFT & BACKEND_MASK] for word in unpack(report.reports)]
