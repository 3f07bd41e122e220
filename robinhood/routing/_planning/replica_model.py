"""What is believed about one replica: its own delay, the link from each site that calls it, and its capacity."""

import math
from collections.abc import Iterable

from robinhood.routing._planning.capacity import Capacity
from robinhood.routing._planning.delay import Delay
from robinhood.routing._planning.planner import DOWN_S, Node

# What a link is taken to cost until it has been measured.
UNKNOWN_LINK_S = 0.05

# Another site must be clearly better before calls go there: by this share of a call's whole time, and by a millisecond.
_CROSSING_SHARE, _CROSSING_S = 0.25, 0.001
# Guests are turned away once the delay has risen by this much.
_RISE, _RISE_S = 2.0, 0.005
_MIN_GUEST_SHARE = 0.05
# An unused path that cannot be probed is forgotten after this many windows, and so gets another chance.
_STALE_WINDOWS = 60


class Path:
    """From one site to the replica."""

    def __init__(self) -> None:
        self.delay = Delay()
        self.link_s = UNKNOWN_LINK_S
        self.down = False
        self.used = False
        self.silent_windows = 0


class ReplicaModel:
    def __init__(self, site: str) -> None:
        self.site = site
        self.paths: dict[str, Path] = {}
        self.downstream_s = 0.0
        # From the last plan.
        self.own_per_s = self.guests_per_s = 0.0
        self._capacity: Capacity | None = None
        self._nearest: Path | None = None
        self._finished_per_s: list[float] = []

    @property
    def base_s(self) -> float | None:
        return None if self._capacity is None else self._capacity.base_s

    def close_window(self, finished_per_s: float, elsewhere_s: float) -> None:
        """Learn from the samples that the paths were given. A call to the next best replica takes `elsewhere_s`."""
        self._finished_per_s = [*self._finished_per_s[-_STALE_WINDOWS:], finished_per_s]
        for path in self.paths.values():
            path.silent_windows = 0 if path.delay.close_window() else path.silent_windows + 1
            if path.silent_windows >= _STALE_WINDOWS and not path.used:
                path.delay.forget()
        known = {site: path.delay.estimate_s for site, path in self.paths.items() if path.delay.estimate_s is not None}
        if not known:
            self._capacity = self._nearest = None
            return
        # The replica's own delay is what its nearest callers see. Whatever the others see on top of it is their link.
        site = self.site if self.site in known else min(known, key=known.__getitem__)
        nearest = self.paths[site]
        if self._capacity is None or nearest is not self._nearest:
            self._capacity, self._nearest = Capacity(known[site]), nearest
        if nearest.silent_windows == 0:
            self._judge(self._capacity, known[site], nearest.delay, elsewhere_s)
        if not self._capacity.strain:
            for other, delay_s in known.items():
                # A few probes are no proof, so an unused link costs as much as it may.
                path = self.paths[other]
                path.link_s = max(0.0, delay_s - self._capacity.base_s) + (0.0 if path.used else path.delay.error_s)

    def cost_s(self, site: str, usual_s: float) -> float:
        """What a call from `site` costs without queueing. `usual_s` stands in for a delay that is still unknown."""
        return self._delay_s(usual_s) + self._link_s(site, usual_s)

    def node(self, sites: Iterable[str], usual_s: float) -> Node:
        capacity_per_s = math.inf if self._capacity is None else self._capacity.per_s
        links_s = {site: self._link_s(site, usual_s) for site in sites}
        links_s.update({site: DOWN_S for site, path in self.paths.items() if path.down})
        return Node(self.site, self._delay_s(usual_s), links_s, capacity_per_s)

    def _delay_s(self, usual_s: float) -> float:
        return usual_s if self._capacity is None else self._capacity.base_s

    def _link_s(self, site: str, usual_s: float) -> float:
        if site == self.site:
            return 0.0
        path = self.paths.get(site)
        link_s = UNKNOWN_LINK_S if path is None or path.delay.estimate_s is None else path.link_s
        # With its own calls counted in, a request crosses as late as it can, and burdens the other site least.
        return link_s + _CROSSING_SHARE * (self._delay_s(usual_s) + self.downstream_s) + _CROSSING_S

    def _judge(self, capacity: Capacity, delay_s: float, delay: Delay, elsewhere_s: float) -> None:
        """Guests may not double the delay. Its own users stay until they would be better off elsewhere."""
        finished_per_s = sum(self._finished_per_s) / len(self._finished_per_s)
        self._finished_per_s = []
        has_guests = self.guests_per_s > _MIN_GUEST_SHARE * self.own_per_s
        tolerable_s = max(_RISE * capacity.base_s + _RISE_S, 0.0 if has_guests else elsewhere_s)
        # It takes proof to begin a strain, but not to carry one on.
        if delay.newest_s - (0.0 if capacity.strain else delay.newest_error_s) > tolerable_s:
            capacity.high(delay.newest_s, finished_per_s, has_guests, self.own_per_s)
        else:
            capacity.calm(delay_s, finished_per_s, has_guests)
