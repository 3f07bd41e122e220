"""What goes wrong during a run. Each fault is a context manager, inside which the part is out of order."""

import os
import random
import re
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

from msgspec.structs import replace

from robinhood import Cache
from robinhood._config import build_config, layout
from robinhood._stores.shm.removal import remove
from robinhood._stores.shm.store import SharedStore
from tests.history.central_faults import central_faults
from tests.history.fleet import TIMEOUT_S
from tests.history.model import SET_MARK
from tests.support.cable import cut
from tests.support.servers import command, down, frozen
from tests.support.waiting import eventually


class Faults:
    def __init__(self, fleet, rng, audit):
        self.fleet, self.rng, self.audit = fleet, rng, audit
        # What a fault has left to do once the app servers have caught up.
        self.after_audit = None
        self.of_partitions = {
            "kill a partition": lambda: down(self._served().server),
            "freeze a partition": lambda: frozen(self._served().server),
            "cut off a partition": lambda: cut(self._served().to_server),
            "deliver writes late": lambda: self._writes_late(self._served().to_server),
            "fill a partition": lambda: _filled(self._served()),
        }
        self.of_the_stream = {
            "kill the stream": self._stream_lost,
            "freeze the stream": lambda: frozen(fleet.primary),
            "cut off the stream": lambda: cut(rng.choice(fleet.hosts).to_stream),
            "fail the stream over": lambda: self._failed_over(demote=True),
            "split the stream": lambda: self._failed_over(demote=False),
            "roll the stream back": self._rolled_back,
        }
        # These come alone. A worker that dies takes with it what it owes to a server that is out of reach.
        self.others = {
            "fill the stream": self._stream_full,
            "kill a worker": lambda: down(self._worker()),
            "freeze a worker": lambda: frozen(self._worker()),
            "stop a worker with unsent notices": self._stopped_while_cut_off,
        }
        self.of_a_pool = {
            "kill writers": self._writers_killed,
            "freeze a writer": self._writer_frozen,
            "damage the pool": self._pool_damaged,
            "remove the pool": self._pool_removed,
            "resize the pool": self._pool_resized,
        }
        if not any(host.server for host in fleet.hosts):
            self.of_partitions = {}
        if not any(host.pool for host in fleet.hosts):
            self.of_a_pool = {}
        self.all = self.of_partitions | self.of_the_stream | self.others | self.of_a_pool
        if fleet.central:
            of_workers = {name: self.others[name] for name in ("kill a worker", "freeze a worker")}
            self.all, self.of_the_stream = central_faults(fleet, rng, audit) | of_workers, {}
        # The signals that those sent, and how many of them found their worker with the pool's lock.
        self.signals = Counter()

    def _served(self):
        return self.rng.choice([host for host in self.fleet.hosts if host.server])

    def _worker(self):
        return self.rng.choice(self.rng.choice(self.fleet.hosts).workers)

    def _pooled(self):
        host = next(host for host in self.fleet.hosts if host.pool)
        return host, build_config(host.settings(), "the checker")

    def _stop_in_a_write(self, worker, signal_name):
        """Freezes a worker, if need be again and again, until it is caught with the lock or a second has passed."""
        anchor, deadline = os.stat(Path(layout.runtime_dir(self._pooled()[1]), "anchor")), time.monotonic() + 1
        has_lock = re.compile(rf"FLOCK +ADVISORY +WRITE +{worker.process.pid} \S+:{anchor.st_ino} ").search
        worker.freeze()
        while not (caught := has_lock(Path("/proc/locks").read_text())) and time.monotonic() < deadline:
            worker.thaw()
            time.sleep(self.rng.random() / 2000)
            worker.freeze()
        self.signals.update([signal_name, *[f"{signal_name} with the lock"] * bool(caught)])

    @contextmanager
    def _writers_killed(self):
        """All in turn, so that each but the last leaves the pool to workers that are running."""
        workers = self.rng.sample(self._pooled()[0].workers, 3)
        for worker in workers:
            self._stop_in_a_write(worker, "SIGKILL")
            worker.kill()
            worker.start()
        yield

    @contextmanager
    def _writer_frozen(self):
        self._stop_in_a_write(worker := self.rng.choice(self._pooled()[0].workers), "SIGSTOP")
        try:
            time.sleep(TIMEOUT_S)
            yield
        finally:
            worker.thaw()

    @contextmanager
    def _pool_damaged(self):
        files = [
            path for name in ("anchor", "pool.*") for path in Path(layout.runtime_dir(self._pooled()[1])).glob(name)
        ]
        with suppress(FileNotFoundError), (path := self.rng.choice(files)).open("r+b") as file:
            size_bytes = path.stat().st_size
            # Not the anchor's version, since a pool of another is refused and not repaired.
            file.seek(at := 8 + int((size_bytes - 8) * self.rng.random() ** 4))
            file.write(self.rng.randbytes(min(self.rng.choice((1, 100, 100_000)), size_bytes - at)))
        yield

    @contextmanager
    def _pool_removed(self):
        """A newcomer makes the next pool at once. One worker is frozen, so that it is the last to learn of it."""
        host, config = self._pooled()
        remove(config)
        SharedStore(config).open()
        (worker := self.rng.choice(host.workers)).freeze()
        time.sleep(self.rng.random() / 2)
        worker.thaw()
        yield

    @contextmanager
    def _pool_resized(self):
        """The workers' controller then moves it back."""
        store = SharedStore(replace(self._pooled()[1], memory_bytes=self.rng.choice((1, 3, 8)) * 2**20))
        store.resize(lambda: True)
        store.close()
        yield

    @contextmanager
    def _writes_late(self, cable):
        """Sets arrive only after the app servers have caught up without them. Other requests are just late."""
        released, rng = threading.Event(), random.Random(self.rng.random())

        def hold(data):
            if SET_MARK.encode() in data:
                released.wait(60)
            elif rng.random() < 0.005:
                time.sleep(2 * TIMEOUT_S)

        cable.hold = hold
        time.sleep(5 * TIMEOUT_S)
        cable.hold = None
        yield
        self.after_audit = lambda: (released.set(), time.sleep(TIMEOUT_S), self.audit())

    @contextmanager
    def _stream_lost(self):
        with down(self.fleet.primary):
            self.fleet.primary.snapshot.unlink(missing_ok=True)
            yield

    @contextmanager
    def _rolled_back(self):
        """One app server never sees the notices that are lost."""
        with cut(self.rng.choice(self.fleet.hosts).to_stream):
            command(self.fleet.primary, "SAVE")
            yield
            self.fleet.primary.kill()
            self.fleet.primary.start()

    @contextmanager
    def _failed_over(self, demote):
        """Open connections stay with the old primary, which either follows the new one or goes on taking writes."""
        fleet, old, new = self.fleet, self.fleet.primary, self.fleet.spare
        command(new, "REPLICAOF", "127.0.0.1", old.port)
        eventually(lambda: command(new, "INFO", "replication")["master_link_status"] == "up", timeout_s=60)
        command(new, "REPLICAOF", "NO", "ONE")
        fleet.primary, fleet.spare = new, old
        for host in fleet.hosts:
            host.to_stream.server = new
        if demote:
            command(old, "REPLICAOF", "127.0.0.1", new.port)
        # An app server that connects anew is on the other side of a split from the rest.
        with cut(self.rng.choice(fleet.hosts).to_stream):
            time.sleep(TIMEOUT_S)
        yield
        command(old, "REPLICAOF", "NO", "ONE")

    @contextmanager
    def _stream_full(self):
        command(self.fleet.primary, "CONFIG", "SET", "maxmemory", 1)
        yield
        self.audit()
        command(self.fleet.primary, "CONFIG", "SET", "maxmemory", 0)

    @contextmanager
    def _stopped_while_cut_off(self):
        worker = self.rng.choice((host := self._served()).workers)
        with cut(host.to_stream):
            yield
            worker.stop()
        worker.start()


@contextmanager
def _filled(host):
    with Cache(
        memory="16MB", store=host.store, app="other", backends={"junk": {"address": host.server.address}}
    ) as cache:
        for size_bytes in (100, 400, 3100):
            cache.backend("junk").set_many({(size_bytes, key): os.urandom(size_bytes) for key in range(3000)})
    yield
