"""A controller's status, rebuilt from its metrics, since its socket is out of reach inside the pod."""

from collections import defaultdict

from prometheus_client.parser import text_string_to_metric_families

from robinhood._wire.status import BackendStatus, PartitionStatus, Status
from testbed.live.deployment import Trial


def status_from_metrics(text: str, trial: Trial) -> Status:
    """Only the figures that a run's report uses are filled in."""
    # By metric, and then by backend or partition.
    values: dict[str, dict[str, float]] = defaultdict(dict)
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            subject = sample.labels.get("backend") or sample.labels.get("partition", "")
            values[sample.name.removeprefix("robinhood_")][subject] = sample.value
    partitions = {
        name: PartitionStatus(
            limit_bytes=int(limit_bytes),
            used_bytes=int(values["partition_used_bytes"][name]),
            target_bytes=int(values["partition_target_bytes"][name]),
        )
        for name, limit_bytes in values["partition_limit_bytes"].items()
    }
    backends = {}
    for name, rbc_share in values["rbc_share"].items():
        # An experiment gives each backend a partition of its own, or has one for all.
        partition = name if name in partitions else next(iter(partitions))
        backends[name] = BackendStatus(
            partition=partition,
            limit_bytes=partitions[partition].limit_bytes,
            used_bytes=partitions[partition].used_bytes,
            rbc_share=rbc_share,
            hit_ratio=None,
            hits=int(values["cache_hits_total"][name]),
            misses=int(values["cache_misses_total"][name]),
            errors=int(values["cache_errors_total"][name]),
            futile=bool(values["memory_futile"][name]),
        )
    return Status(
        app="testbed",
        store=trial.store,
        policy=trial.policy,
        mode="control",
        pid=0,
        memory_bytes=trial.scenario.memory_bytes,
        backends=backends,
        partitions=partitions,
        moved_bytes=int(values["moved_bytes_total"][""]),
    )
