"""Send each call to the best replica of a component, as Dealer does (Hajjat et al., CoNEXT 2012).

The transports for httpx are in `robinhood.routing.httpx`.
"""

from robinhood.routing._replica import Replica, ReplicaStats
from robinhood.routing._router import Router
from robinhood.routing._session import SESSION_HEADER, Session

__all__ = ["SESSION_HEADER", "Replica", "ReplicaStats", "Router", "Session"]
