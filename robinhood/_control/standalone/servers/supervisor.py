"""The budget of a standalone controller: it brings the servers to the sizes that the policy asks for.

Each call of `settle` compares what the servers hold with what they should, and takes the next short step. Donors are
shrunk first, and a server is started or grown only into memory that has really come back. As nothing depends on what
was asked earlier, the same steps deal with a crash, a restart, a changed budget and a resize that outlasts its round.
"""

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack

from msgspec.structs import replace
from structlog.typing import FilteringBoundLogger

from robinhood._config import Config, layout
from robinhood._config.names import DEFAULT_BACKEND
from robinhood._control import budget, saved_sizes
from robinhood._control.controller import Allotment
from robinhood._control.standalone.servers import links, slabs
from robinhood._control.standalone.servers.base import CacheServer, CannotResizeError, UnsafeServerError
from robinhood._control.standalone.servers.memcached import Memcached
from robinhood._control.standalone.servers.process import ServerProcess
from robinhood._control.standalone.servers.server import ServedPartition
from robinhood._control.standalone.servers.slabs import PAGE_BYTES
from robinhood._errors import ConfigError, ServiceError
from robinhood._units import format_size
from robinhood._wire.status import PartitionStatus


class Supervisor:
    """`allotments` may be called on any thread, and everything else on one."""

    def __init__(self, config: Config, log: FilteringBoundLogger) -> None:
        """Check the configuration. Nothing is touched until `open`."""
        self._config, self._log = config, log
        self._kind = _server_kind(config)
        self._layouts = layout.partitions(config)
        self._budget_bytes = config.budget_bytes // PAGE_BYTES * PAGE_BYTES
        self._configured = {name: p.start_bytes for name, p in self._layouts.items() if p.start_bytes is not None}
        self._check_sizes()
        self._partitions: dict[str, ServedPartition] = {}
        self._shares: dict[str, float] = {}
        self._targets: dict[str, int] = {}
        self._allotments: dict[str, Allotment] = {}
        # The configured partitions that each server holds.
        self._members = {name: [name] for name in self._layouts}
        self._over_budget = False

    def open(self) -> None:
        """Adopt the servers that are running, stop those of partitions that are gone, and choose starting sizes."""
        for process in ServerProcess.found_in(self._config.runtime_dir):
            if process.is_open_to_all() and not layout.trusts_all_users(self._config):
                process.stop()
        self._adopt_links()
        for name, place in self._layouts.items():
            resizes = place.managed or self._config.mode == "control"
            server = self._kind(place.address)
            server.socket_mode = layout.socket_mode(self._config)
            self._partitions[name] = ServedPartition(place, server, resizes, self._log)
        wanted = {p.process.pid_file for p in self._partitions.values() if p.process is not None}
        for process in ServerProcess.found_in(self._config.runtime_dir):
            if process.pid_file not in wanted:
                process.stop()
        for name, partition in self._partitions.items():
            partition.measure()
            if partition.process is not None and not partition.is_stopped:
                self._log.info("server_adopted", partition=name, pid=partition.process.pid)
        self.raise_if_broken()
        self.set_targets(self._starting_shares())

    def raise_if_broken(self) -> None:
        """For use at the start: a server that will not run or cannot be resized is then a mistake, not an incident."""
        for name, partition in self._partitions.items():
            error = partition.error
            if error is not None and (partition.is_stopped or isinstance(error, CannotResizeError)):
                can_watch = not (partition.is_stopped or isinstance(error, UnsafeServerError))
                hint = '. With mode = "observe" it is watched and never resized' if can_watch else ""
                raise type(error)(f"partition {name!r}: {error}{hint}")

    def close(self) -> None:
        with ExitStack() as stack:
            for partition in self._partitions.values():
                stack.callback(partition.close)
        if self._partitions:
            for link in links.found_in(self._config.runtime_dir):
                os.unlink(link)

    def allotments(self) -> Mapping[str, Allotment]:
        return self._allotments

    def set_targets(self, shares: Mapping[str, float]) -> None:
        self._shares = dict(shares)
        targets = budget.whole_pages(self._shares, self._targets, PAGE_BYTES)
        if targets != self._targets:
            self._targets = targets
            limits = {each: targets[name] // len(names) for name, names in self._members.items() for each in names}
            sizes = saved_sizes.SavedSizes(limits=limits, configured=self._configured)
            saved_sizes.save(self._config.runtime_dir, sizes, self._log)
        self._take_stock()

    def share_server(self, host: str, *guests: str) -> None:
        """The guests give up their servers, and their entries, and their memory goes to the host's."""
        shares, address = dict(self._shares), self._layouts[host].address
        for guest in guests:
            try:
                self._partitions[guest].close()
                links.make(self._layouts[guest].address, address)
            except (ServiceError, OSError) as error:
                # It is started again like any server that has died.
                self._log.warning("server_problem", partition=guest, problem=f"it cannot share a server: {error}")
                continue
            del self._partitions[guest]
            shares[host] += shares.pop(guest)
            self._join(host, guest)
        self._partitions[host].layout = self._layouts[host]
        self.set_targets(shares)

    def measure(self) -> None:
        for partition in self._partitions.values():
            partition.watch()
            partition.measure()
        # A floor rises when memcached opens a new size class.
        bounds = {name: self._bounds(name) for name in self._partitions}
        shares = {name: min(max(share, bounds[name][0]), bounds[name][1]) for name, share in self._shares.items()}
        if self._config.mode == "observe" and not any(p.resizes for p in self._partitions.values()):
            shares = {name: self._held(name) for name in self._partitions}
        elif sum(shares.values()) > self._budget_bytes + 1:
            shares = budget.spread(self._budget_bytes, shares, bounds)
        needed_bytes = round(sum(shares.values()))
        if needed_bytes > self._budget_bytes + 1 and not self._over_budget:
            self._log.warning("over_budget", needed_bytes=needed_bytes, budget_bytes=self._budget_bytes)
        self._over_budget = needed_bytes > self._budget_bytes + 1
        self.set_targets(shares)

    def settle(self) -> bool:
        """Take the next step with every server. Returns whether one of them has more steps to take right now."""
        before = self._state()
        for name, partition in self._partitions.items():
            partition.watch()
            if partition.is_starting:
                partition.measure()
            elif self._is_shrinking(name):
                assert partition.reading is not None
                if partition.reading.limit_bytes != self._targets[name]:
                    partition.set_limit(self._targets[name])
                else:
                    partition.release()
        self._grant()
        if self._state() != before:
            self._take_stock()
        return any(p.is_starting or self._is_shrinking(name) for name, p in self._partitions.items())

    def _adopt_links(self) -> None:
        """Keep those that a killed controller left, if the configuration still allows them."""
        names = {place.address: name for name, place in self._layouts.items() if self._may_share(name)}
        servers = {process.address: process for process in ServerProcess.found_in(self._config.runtime_dir)}
        found = links.found_in(self._config.runtime_dir)
        for address in set(found.values()):
            own = [link for link in found if found[link] == address]
            if address in servers and servers[address].is_running() and names.keys() >= {address, *own}:
                for link in own:
                    self._join(names[address], names[link])
                continue
            if address in servers:
                servers[address].stop()
            for link in own:
                os.unlink(link)

    def _may_share(self, name: str) -> bool:
        """Not with a size of its own, nor as the default backend, which often holds sessions and locks."""
        config, place = self._config, self._layouts[name]
        is_steered = config.store == "memcached" and config.policy == "adaptive" and config.mode == "control"
        is_sized = place.start_bytes is not None or place.min_bytes > 0 or place.max_bytes < math.inf
        return is_steered and place.managed and not is_sized and DEFAULT_BACKEND not in place.backends

    def _join(self, host: str, guest: str) -> None:
        place = self._layouts[host]
        self._layouts[host] = replace(place, backends=place.backends + self._layouts.pop(guest).backends)
        self._members[host] += self._members.pop(guest)
        self._log.info("server_shared", partition=guest, host=host)

    def _state(self) -> list[object]:
        return [(p.reading, p.error, p.is_starting) for p in self._partitions.values()]

    def _is_shrinking(self, name: str) -> bool:
        partition = self._partitions[name]
        if not partition.is_adjustable or (reading := partition.reading) is None:
            return False
        target = self._targets[name]
        return reading.limit_bytes > target or reading.held_bytes > max(target, reading.floor_bytes)

    def _grant(self) -> None:
        free_bytes = self._budget_bytes - sum(map(self._held, self._partitions))
        # Partitions with no server come first.
        for name, partition in sorted(self._partitions.items(), key=lambda item: not item[1].is_stopped):
            held_bytes = self._held(name)
            limit_bytes = min(self._targets[name], (held_bytes + max(free_bytes, 0)) // PAGE_BYTES * PAGE_BYTES)
            if limit_bytes < self._kind.min_limit_bytes:
                continue
            if partition.may_start:
                partition.start(limit_bytes, slabs.highest_floor(self._fair_share(name), len(self._layouts)))
            elif partition.is_adjustable and partition.reading and limit_bytes > partition.reading.limit_bytes:
                partition.set_limit(limit_bytes)
            free_bytes -= self._held(name) - held_bytes

    def _held(self, name: str) -> int:
        partition = self._partitions[name]
        if partition.is_stopped:
            return 0
        # One that has never answered is taken to hold its share, and so is one that is only watched, unless all are.
        watched = not partition.resizes and any(p.resizes for p in self._partitions.values())
        return self._targets[name] if partition.reading is None or watched else partition.reading.held_bytes

    def _configured_bounds(self, name: str) -> budget.Bounds:
        place = self._layouts[name]
        floor = max(self._kind.min_limit_bytes, math.ceil(place.min_bytes / PAGE_BYTES) * PAGE_BYTES)
        return floor, max(floor, min(place.max_bytes, self._budget_bytes) // PAGE_BYTES * PAGE_BYTES)

    def _bounds(self, name: str) -> budget.Bounds:
        floor, ceiling = self._configured_bounds(name)
        if reading := self._partitions[name].reading:
            floor = max(floor, reading.floor_bytes)
        return floor, max(floor, ceiling)

    def _fair_share(self, name: str) -> float:
        """What this partition could have with every other one at its own fair share."""
        least = {other: max(self._kind.least_bytes, p.min_bytes) for other, p in self._layouts.items()}
        share = least[name] + (self._budget_bytes - sum(least.values())) / len(least)
        return min(share, self._targets[name] if self._config.policy == "static" else self._layouts[name].max_bytes)

    def _starting_shares(self) -> dict[str, float]:
        is_static = self._config.policy == "static"
        last = saved_sizes.SavedSizes() if is_static else saved_sizes.load(self._config.runtime_dir, self._log)
        current: dict[str, float] = dict(last.limits)
        for name, p in self._partitions.items():
            if p.reading is not None and p.reading.limit_bytes and not (is_static and p.layout.managed):
                current[name] = p.reading.limit_bytes
        pinned = {name: size for name, size in self._configured.items() if last.configured.get(name) != size}
        bounds = {name: self._bounds(name) for name in self._partitions}
        return budget.starting_limits(self._budget_bytes, bounds, pinned, current, fill=not is_static)

    def _take_stock(self) -> None:
        allotments = {}
        for name, partition in self._partitions.items():
            share, reading = self._shares[name], partition.reading
            floor, ceiling = self._bounds(name)
            status = PartitionStatus(
                limit_bytes=reading.limit_bytes if reading else 0,
                used_bytes=min(reading.used_bytes, reading.limit_bytes or reading.used_bytes) if reading else 0,
                target_bytes=round(share),
                address=partition.layout.address,
                pid=None if partition.process is None or partition.is_stopped else partition.process.pid,
                restarts=partition.restarts,
                problem="" if partition.is_up else str(partition.error or "starting"),
            )
            # Memory can be neither taken from nor given to a server that is away.
            bounds = (min(floor, share), max(ceiling, share)) if partition.is_up else (share, share)
            # A link must never lead to another link.
            is_new = not partition.was_adopted and len(self._members[name]) == 1
            may_share = is_new and partition.is_up and self._may_share(name)
            allotments[name] = Allotment(partition.layout.backends, share, bounds, status, may_share)
        self._allotments = allotments

    def _check_sizes(self) -> None:
        budget.check_budget(self._config, self._layouts, self._kind.min_limit_bytes, self._kind.least_bytes)
        least = self._kind.min_limit_bytes
        for place in self._layouts.values():
            for key, size in (("memory", place.start_bytes), ("max_memory", place.max_bytes)):
                if size is not None and size < least:
                    raise ConfigError(
                        f"backends.{place.backends[0]}.{key}: {format_size(size)} is below the {format_size(least)} "
                        f"that a {self._config.store} partition needs; let small backends share a `partition`"
                    )


def _server_kind(config: Config) -> type[CacheServer]:
    if config.store == "memcached":
        return Memcached
    from robinhood._control.standalone.servers.redis import Redis

    return Redis
