"""For `robinhood page`: passes on what a host's controller knows, as that would if it had been given this server."""

import time
from contextlib import suppress

from msgspec.structs import replace

from robinhood._config import Config
from robinhood._config.control import SecurityConfig
from robinhood._control.controller import folder_id
from robinhood._control.status_client import converse, find_controller
from robinhood._daemon import start_daemon
from robinhood._errors import ServiceError
from robinhood._rpc.client import RbcClient
from robinhood._wire import frames
from robinhood._wire.round_summary import PartitionSummary, RoundSummary
from robinhood._wire.status import Status

_PERIOD_S, _CONNECTION_S = 0.5, 86_400.0


def watch(config: Config, status: Status, grpc_address: str) -> RbcClient:
    """Start threads that follow the controller, and any that takes its place, until the process ends."""
    terms = replace(
        config,
        rbc_servers=(grpc_address,),
        security=SecurityConfig(),
        memory_bytes=status.memory_bytes,
        policy=status.policy,
        mode=status.mode,
        interval_s=status.interval_s or config.interval_s,
        slo_s=status.slo_ms and status.slo_ms / 1000,
    )
    client = RbcClient(terms, folder_id(config))
    start_daemon("robinhood-reports", lambda: _pass_reports(config, client))
    start_daemon("robinhood-rounds", lambda: _pass_rounds(config, client, status))
    return client


def _pass_reports(config: Config, client: RbcClient) -> None:
    while True:
        with suppress(ServiceError):
            for message in converse(find_controller(config)[0], frames.Record(0.0, 0.0), _CONNECTION_S):
                if isinstance(message, frames.Reports):
                    client.send(message.reports)
        time.sleep(_PERIOD_S)


def _pass_rounds(config: Config, client: RbcClient, last: Status) -> None:
    client.publish(_summary(last, 0))
    while True:
        time.sleep(_PERIOD_S)
        with suppress(ServiceError):
            if (status := find_controller(config)[1]).rounds != last.rounds:
                client.publish(_summary(status, max(status.moved_bytes - last.moved_bytes, 0)))
                last = status


def _summary(status: Status, moved_bytes: int) -> RoundSummary:
    partitions = []
    for name, sizes in status.partitions.items():
        own = {backend: figures for backend, figures in status.backends.items() if figures.partition == name}
        is_futile = any(figures.futile for figures in own.values())
        partitions.append(
            PartitionSummary(name, tuple(own), sizes.limit_bytes, sizes.used_bytes, sizes.target_bytes, is_futile)
        )
    stale = {name: backend.stale_if_slow for name, backend in status.backends.items() if backend.stale_if_slow}
    return RoundSummary(tuple(partitions), status.reason, moved_bytes, stale)
