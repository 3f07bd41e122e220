"""A service of queues in virtual time, routed by the real dispatchers and coordinator. Runs repeat exactly."""

import heapq
import itertools
import math
import random
from collections import Counter, namedtuple

from loadgen.queueing import serve, work_s
from robinhood._config.parsing import build
from robinhood._config.routing import RoutingConfig
from robinhood.routing._calls.dispatcher import Dispatcher
from robinhood.routing._messages import Report, RoutePlan, decode, encode
from robinhood.routing._planning.coordinator import Coordinator

TIMEOUT_S = 5.0
TICK_S = 0.25

Sent = namedtuple("Sent", "time_s site component replica probe")
Answer = namedtuple("Answer", "time_s site latency_s failed")


class Server:
    """`workers` behind one queue. With `rate`, it admits only so many calls a second, however quick each is."""

    def __init__(self, service_s, workers=1000, rate=math.inf, variation=0.5):
        self.service_s, self.rate, self.variation = service_s, rate, variation
        self.dead = self.hung = False
        self.error_share = 0.0
        self._free_at_s, self._admitted_s = [0.0] * workers, -math.inf

    def delay_s(self, now_s, rng):
        # A token bucket that holds a quarter of a second's worth.
        self._admitted_s = max(self._admitted_s + 1 / self.rate, now_s - 0.25)
        start_s = max(now_s, self._admitted_s)
        work = work_s(self.service_s, 0, 0, self.variation, rng.expovariate(1))
        return serve(self._free_at_s, start_s, work, math.inf) - now_s


class Service:
    """`servers[component][site]`; `calls[caller]` lists what it calls in turn, and "" is the front end."""

    def __init__(self, servers, rates, calls=None, link_s=0.02, routers=1, central=True, read_only=True, seed=1):
        self.servers, self.rates, self.link_s = servers, rates, link_s
        self.calls = calls or {"": list(servers)}
        self.central, self.read_only = central, read_only
        self.now_s = 0.0
        self.sent, self.answers = [], []
        self._rng, self._events, self._order = random.Random(seed), [], itertools.count()
        self._coordinator, self._plan = Coordinator(), b""
        sites = sorted({*rates, *(site for replicas in servers.values() for site in replicas)})
        self._routers = {
            (caller, site): [self._router(caller, site) for _ in range(routers)]
            for caller in self.calls
            for site in sites
        }
        for router in itertools.chain(*self._routers.values()):
            self._spawn(self._report(router))
        self._spawn(self._coordinate())
        for site in rates:
            self._spawn(self._arrive(site))

    def run(self, duration_s):
        """Returns the span of time that passed."""
        start_s, end_s = self.now_s, self.now_s + duration_s
        while self._events[0][0] < end_s:
            self.now_s, _, process = heapq.heappop(self._events)
            wait_s = next(process, None)
            if wait_s is not None:
                heapq.heappush(self._events, (self.now_s + wait_s, next(self._order), process))
        self.now_s = end_s
        return start_s, end_s

    def share(self, span, component, replica, site=None):
        """Of the calls from `site`, or from anywhere, probes left out."""
        calls = [s for s in _within(self.sent, span) if s.component == component and site in (None, s.site)]
        counts = Counter(s.replica for s in calls if not s.probe)
        return counts[replica] / max(1, counts.total())

    def shares(self, span, component, replica, site=None, step_s=2):
        starts_s = range(round(span[0]), round(span[1]), step_s)
        return [self.share((start_s, start_s + step_s), component, replica, site) for start_s in starts_s]

    def probe_share(self, span):
        counts = Counter(sent.probe for sent in _within(self.sent, span))
        return counts[True] / counts[False]

    def latency_s(self, span, percentile, site=None):
        ordered = sorted(answer.latency_s for answer in _within(self.answers, span) if site in (None, answer.site))
        return ordered[math.ceil(len(ordered) * percentile / 100) - 1]

    def failures(self, span):
        return sum(answer.failed for answer in _within(self.answers, span))

    def _router(self, caller, site):
        components = {name: {"replicas": dict.fromkeys(self.servers[name], "address")} for name in self.calls[caller]}
        config = build(RoutingConfig, {"site": site, "caller": caller or None, "components": components}, "the model")
        return {name: Dispatcher(config, name, -self._rng.random(), self._rng) for name in components}

    def _spawn(self, process):
        heapq.heappush(self._events, (self.now_s, next(self._order), process))

    def _arrive(self, site):
        while True:
            yield self._rng.expovariate(self.rates[site])
            self._spawn(self._request(site))

    def _request(self, site):
        start_s = self.now_s
        worked = yield from self._handle("", site)
        self.answers.append(Answer(start_s, site, self.now_s - start_s, not worked))

    def _handle(self, caller, site):
        for component in self.calls.get(caller, ()):
            if not (yield from self._call(self._rng.choice(self._routers[caller, site])[component], site)):
                return False
        return True

    def _call(self, dispatcher, site):
        tried = [dispatcher.pick(self.now_s, self.read_only)]
        if self.read_only and (probed := dispatcher.probe(self.now_s)):
            self._spawn(self._attempt(dispatcher, probed, site, probe=True))
        while not (yield from self._attempt(dispatcher, tried[-1], site)):
            if not self.read_only or not (other := dispatcher.retry(self.now_s, tried)):
                return False
            tried.append(other)
        return True

    def _attempt(self, dispatcher, record, site, probe=False):
        start_s, component, there = self.now_s, dispatcher.component, record.replica.site
        server, half_link_s = self.servers[component][there], self.link_s / 2 * (there != site)
        self.sent.append(Sent(start_s, site, component, there, probe))
        yield half_link_s
        worked = not (server.dead or server.hung or self._rng.random() < server.error_share)
        if worked:
            yield server.delay_s(self.now_s, self._rng)
            worked = yield from self._handle(component, there)
        yield TIMEOUT_S if server.hung and not worked else half_link_s
        dispatcher.finish(record, start_s, self.now_s, not worked, not probe)
        return worked

    def _report(self, router):
        yield self._rng.random() * TICK_S
        while True:
            measured = [each for dispatcher in router.values() for each in dispatcher.measurements(self.now_s)]
            if measured and self.central:
                self._coordinator.observe(encode(Report(id(router), 0.5, measured)), self.now_s)
            yield TICK_S

    def _coordinate(self):
        while True:
            yield TICK_S
            plan = self._coordinator.plan(self.now_s)
            if self.central and plan and plan != self._plan:
                self._plan, routes = plan, dict(decode(plan, RoutePlan).routes)
                for router in itertools.chain(*self._routers.values()):
                    for dispatcher in router.values():
                        if dispatcher.hop in routes:
                            dispatcher.follow(routes[dispatcher.hop], self.now_s)


def _within(events, span):
    return [event for event in events if span[0] <= event.time_s < span[1]]
