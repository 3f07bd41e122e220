"""Small scenarios for live tests."""

import tomli_w

from loadgen.scenario import from_table


def small_table(**changes):
    """One backend of each kind. Half of the keys would fit in the cache."""
    common = {"batch": 2, "keys": 400, "size": "1KB", "load_time": "1ms"}
    backends = {kind: common | {"kind": kind} for kind in ("kv", "sql", "matrix")}
    table = {"name": "small", "rate": 40, "duration": "3s", "warmup": "0.5s", "memory": "48MB", "interval": "200ms"}
    return table | {"window": "1s", "static_training": 0, "backends": backends} | changes


def small_scenario(**changes):
    return from_table(small_table(**changes), "test")


def write_scenario(folder, **changes):
    path = folder / "small.toml"
    path.write_text(tomli_w.dumps(small_table(**changes)), encoding="utf-8")
    return path
