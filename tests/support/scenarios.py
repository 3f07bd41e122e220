"""Small scenarios for the simulator and the workloads."""

import json

from loadgen.scenario import from_table


def scenario_of(backends, **settings):
    table = {"rate": 200, "duration": 20, "memory": "4MB", "store": "memory", "interval": 1, "window": 5}
    return from_table(table | settings | {"backends": backends}, "test")


def write_requests(path, *requests):
    """Each request is a list of stages, and a stage maps backends to the keys that they read, of 1000 bytes each."""
    lines = [
        {"t": number, "d": [{name: _reads(keys) for name, keys in stage.items()} for stage in stages]}
        for number, stages in enumerate(requests)
    ]
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def _reads(keys):
    return {"U": list(keys), "S": [1000] * len(keys), "C": [1] * len(keys)}
