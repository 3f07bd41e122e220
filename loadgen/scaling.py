"""The same scenario at another size, length or memory budget."""

import math

from msgspec import to_builtins
from msgspec.structs import fields, replace

from loadgen.scenario import Backend, Scenario, from_table, to_table
from robinhood._config.schema import MIN_INTERVAL_S


def with_memory(scenario: Scenario, memory_bytes: int) -> Scenario:
    """Give each app server another budget. Starting sizes keep their shares of it."""
    backends = {
        name: replace(b, memory_bytes=b.memory_bytes and b.memory_bytes * memory_bytes // scenario.memory_bytes)
        for name, b in scenario.backends.items()
    }
    return changed(scenario, memory_bytes=memory_bytes, backends=backends)


def with_duration(scenario: Scenario, duration_s: float) -> Scenario:
    """Stretch or squeeze the timeline. The warm-up, spikes and surges keep their shares of the run."""
    factor = duration_s / scenario.duration_s
    spikes = tuple(
        replace(
            spike,
            start_s=spike.start_s * factor,
            ramp_s=spike.ramp_s * factor,
            hold_s=spike.hold_s * factor,
            recover_s=spike.recover_s * factor,
        )
        for spike in scenario.spikes
    )
    surges = tuple(replace(s, start_s=s.start_s * factor, hold_s=s.hold_s * factor) for s in scenario.surges)
    return changed(
        scenario,
        duration_s=duration_s,
        warmup_s=scenario.warmup_s * factor,
        # A very short run still needs some rounds and some windows to score.
        interval_s=min(scenario.interval_s, max(duration_s / 60, MIN_INTERVAL_S)),
        window_s=min(scenario.window_s, max(scenario.window_s * factor, duration_s / 10)),
        spikes=spikes,
        surges=surges,
    )


def scaled(scenario: Scenario, scale: float) -> Scenario:
    """A run with `scale` times the queries, and the same hit ratios and utilisations.

    The app servers, the rate at each and the duration all grow by the cube root. An app server then sees the square
    of that in queries, so its memory, the central cache and the keys grow by the square, as do the backends' workers.
    """
    if scale == 1:
        return scenario
    duration_s = round(scenario.duration_s * math.cbrt(scale), 6)
    root = duration_s / scenario.duration_s
    servers = max(1, round(scenario.app_servers * root))
    per_server = scale * scenario.app_servers / servers
    scenario = with_memory(with_duration(scenario, duration_s), round(scenario.memory_bytes * per_server))
    backends = {name: _scaled_backend(b, root, scale / root, per_server) for name, b in scenario.backends.items()}
    central = scenario.central
    if central:
        central = replace(central, memory_bytes=math.ceil(central.memory_bytes * per_server))
    rate_per_s = scenario.rate_per_s * scale / root
    return changed(scenario, app_servers=servers, rate_per_s=rate_per_s, backends=backends, central=central)


def _scaled_backend(backend: Backend, time: float, load: float, keys: float) -> Backend:
    workers = max(1, round(backend.workers * load))
    # Workers come in whole numbers, so their speed makes up the difference.
    slower = workers / (backend.workers * load)
    return replace(
        backend,
        keys=max(1, round(backend.keys * keys)),
        ttl_s=backend.ttl_s and backend.ttl_s * time,
        stale_if_slow_s=backend.stale_if_slow_s * time,
        stale_while_revalidate_s=backend.stale_while_revalidate_s * time,
        drift_s=backend.drift_s and backend.drift_s * time,
        workers=workers,
        load_time_s=backend.load_time_s * slower,
        key_time_s=backend.key_time_s * slower,
    )


def changed(scenario: Scenario, **changes: object) -> Scenario:
    """A changed copy, held to the same limits as a file."""
    keys = {field.name: field.encode_name for field in fields(Scenario)}
    table = to_table(scenario) | {keys[name]: to_builtins(value) for name, value in changes.items()}
    return from_table(table, f"scenario {scenario.name}, as resized")
