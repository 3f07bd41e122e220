"""The soak's processes, and the ways to hurt them."""

import os
import signal
from contextlib import contextmanager, suppress

from robinhood._errors import ServiceError
from robinhood._units import MB
from tests.soak.world import BACKENDS, open_world
from tests.support import servers
from tests.support.controller import ControllerProcess
from tests.support.rbc import RbcServer

BUDGET_BYTES = 48 * MB


def _worker(controller, world_file, number):
    log = controller.folder / f"worker-{number}.log"
    return servers.Worker("tests.soak.worker", controller.file, world_file, number, log=log)


class Fleet:
    """Three app servers, two RBC servers and the invalidation Redis.

    The first controller, the first worker and the second RBC server are frozen but never killed, so that a leak has the
    whole run in which to show.
    """

    def __init__(self, folder, stack):
        self.world = open_world(folder / "world")
        log = stack.enter_context((folder / "rbc-servers.log").open("w"))
        self.rbc_servers = [stack.enter_context(RbcServer(stderr=log)) for _ in range(2)]
        self.redis = stack.enter_context(servers.redis())
        kinds = ['policy = "robinhood"', 'slo = "15ms"', 'policy = "robinhood"\nstore = "redis"']
        self.controllers = [
            stack.enter_context(ControllerProcess(folder / f"app{number}", self._settings(kind)))
            for number, kind in enumerate(kinds)
        ]
        self.workers = [
            stack.enter_context(_worker(self.controllers[host], folder / "world", number))
            for number, host in enumerate((0, 1, 1, 2))
        ]
        self.counters = list(self.world.workers)

    def survivors(self):
        parts = {"controller": self.controllers[0], "worker": self.workers[0], "RBC server": self.rbc_servers[1]}
        return {name: part.process.pid for name, part in parts.items()}

    def is_well(self):
        with suppress(ServiceError):
            statuses = [controller.status() for controller in self.controllers]
            return all(
                status.counts_from == "rbc-server" and not any(p.problem for p in status.partitions.values())
                for status in statuses
            )

    def faults(self, rng):
        """Each fault by name: a function that returns a context manager, inside which the part is out of order."""

        def partition(*hosts):
            return self.controllers[rng.choice(hosts)].pids()[rng.choice(BACKENDS)]

        return {
            "kill memcached": lambda: _killed(partition(0, 1)),
            "freeze memcached": lambda: _frozen(partition(0, 1)),
            "kill a Redis partition": lambda: _killed(partition(2)),
            "freeze a Redis partition": lambda: _frozen(partition(2)),
            "kill a controller": lambda: _stopped(rng.choice(self.controllers[1:]), signal.SIGKILL),
            "restart a controller": lambda: _stopped(rng.choice(self.controllers[1:]), signal.SIGTERM),
            "freeze a controller": lambda: _frozen(rng.choice(self.controllers).process.pid),
            "kill an RBC server": lambda: servers.down(self.rbc_servers[0]),
            "freeze both RBC servers": lambda: _frozen(*(server.process.pid for server in self.rbc_servers)),
            "kill the invalidation Redis": lambda: servers.down(self.redis),
            "freeze the invalidation Redis": lambda: _frozen(self.redis.process.pid),
            "kill a worker": lambda: servers.down(rng.choice(self.workers[1:])),
            "freeze a worker": lambda: _frozen(rng.choice(self.workers).process.pid),
        }

    def _settings(self, kind):
        return f"""
            {kind}
            memory = {BUDGET_BYTES}
            interval = "500ms"
            tax = "5%"
            rbc_server = {[server.address for server in self.rbc_servers]}
            invalidation.redis = "redis://{self.redis.address}"
            backends = {{ {", ".join(f"{name} = {{}}" for name in BACKENDS)} }}
        """


def _signal(pids, number):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


@contextmanager
def _killed(pid):
    """For a part that its controller starts again."""
    _signal([pid], signal.SIGKILL)
    yield


@contextmanager
def _frozen(*pids):
    _signal(pids, signal.SIGSTOP)
    try:
        yield
    finally:
        _signal(pids, signal.SIGCONT)


@contextmanager
def _stopped(controller, how):
    controller.stop(how)
    yield
    controller.start()
