"""What the runner asks of the place where a run happens, be that this machine, two sites or a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import httpx
import msgspec
from msgspec import Struct, field

from loadgen.samples import Requests
from loadgen.scenario import Scenario
from robinhood._errors import ServiceError
from robinhood._wire.status import Status
from testbed.results import Run, Spike


class Trial(Struct, frozen=True, kw_only=True):
    """One run to be made."""

    # Its backends' `memory` are the sizes that this policy starts from.
    scenario: Scenario
    policy: str
    # The scenario's own, unless the user chose another.
    store: str
    router: str | None = None
    seed: int = 1
    # The requests to replay, in place of generated ones.
    trace: Path | None = None
    # For this run's logs and samples.
    folder: Path


class Vitals(Struct, frozen=True):
    """What a testbed process answers at /healthz. All are totals since it started."""

    cpu_s: float = 0.0
    # The time in which a request that reached the process would have been held up for longer than `validity.late_s`.
    stalled_s: float = 0.0
    wrong_values: int = 0
    # Since its machine started: the ticks in which a processor had work, and those that a hypervisor took of them.
    machine_ticks: tuple[int, int] = (0, 0)


class Reading(Struct, frozen=True):
    """A deployment's state at one moment. Whatever does not answer is left out."""

    # By app server.
    controllers: Mapping[str, Status] = field(default_factory=dict)
    # By the name that the process goes by in reports.
    vitals: Mapping[str, Vitals] = field(default_factory=dict)
    route_shares: Mapping[str, float] = field(default_factory=dict)


class Deployment(ABC):
    """Fresh processes for one trial, all healthy, with Locust started."""

    # Lines for the report's account of the set-up.
    setup: Mapping[str, str] = {}
    # Stretches of trouble besides the scenario's spikes and walks.
    faults: Sequence[Spike] = ()

    @abstractmethod
    def receive(self) -> bytes:
        """What Locust has added to its samples since the last call. Raises `ServiceError` if a process has failed."""

    @abstractmethod
    def steer(self, time_s: float, capacities: Mapping[str, float]) -> None:
        """Called ten times a second, with the share of capacity of each backend for which that has changed."""

    @abstractmethod
    def read(self) -> Reading: ...

    def finish(self, run: Run, requests: Requests) -> None:  # noqa: B027
        """Add figures of its own to the scored run, while the processes are still up."""


Deploy = Callable[[Trial], AbstractContextManager[Deployment]]


def read_vitals(http: httpx.Client, addresses: Iterable[tuple[str, str]]) -> dict[str, Vitals]:
    """Ask each (name, "host:port"). Raises `ServiceError` if one says that something it depends on has failed."""
    vitals = {}
    for name, address in addresses:
        with suppress(httpx.HTTPError):
            answer = http.get(f"http://{address}/healthz")
            if answer.status_code == httpx.codes.SERVICE_UNAVAILABLE:
                raise ServiceError(f"{name}: {answer.text}")
            vitals[name] = msgspec.json.decode(answer.raise_for_status().content, type=Vitals)
    return vitals
