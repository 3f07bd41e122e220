"""What a plan is made for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from loadgen.scenario import Scenario
from loadgen.stream import Chunk, Workload
from testbed.plan.accesses import Accesses


class Stored(Workload):
    """Requests that are kept in memory, because making them again for every simulation would take far longer."""

    def __init__(self, scenario: Scenario, chunks: Iterable[Chunk]) -> None:
        self.scenario, self._chunks = scenario, list(chunks)

    def chunks(self, seed: int) -> Iterator[Chunk]:
        return iter(self._chunks)


@dataclass
class Subject:
    name: str
    kind: str
    workload: Workload
    # At full scale, whatever `memory_scale` is.
    accesses: dict[str, Accesses]
    # For the configuration file. The simulator's may differ.
    store: str
    interval_s: float
    # A very large workload is simulated in miniature, where a byte stands for this many.
    memory_scale: float = 1.0
    # The policy, memory and P99 of a recorded service, which show how good the model of it is.
    observed: tuple[str, int, float] | None = None
    notes: list[str] = field(default_factory=list)
