import asyncio
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.scenario import Backend
from testbed.live import databases, quota
from testbed.live.databases import Databases, engine_name
from testbed.live.engines import field_of
from testbed.live.processes import Processes
from testbed.live.values import RECORD_BYTES, is_value_of, make_value


@given(st.text(), st.integers(8, 3000), st.binary(min_size=RECORD_BYTES, max_size=RECORD_BYTES), st.data())
def test_a_value_passes_only_whole_and_under_its_own_backend_and_key(key, size_bytes, record, data):
    value = make_value("db", key, size_bytes, record)
    damaged = bytearray(value)
    damaged[data.draw(st.integers(0, size_bytes - 1))] ^= 1
    assert len(value) == size_bytes
    assert is_value_of("db", key, value)
    assert not is_value_of("db", key + "x", value)
    assert not is_value_of("ads", key, value)
    assert not any(is_value_of("db", key, wrong) for wrong in (value[:-1], bytes(damaged), None))


@pytest.mark.parametrize("size_bytes", range(9))
def test_tiny_values_pass_too(size_bytes):
    assert is_value_of("db", "k", make_value("db", "k", size_bytes, bytes(RECORD_BYTES)))


@pytest.mark.parametrize(("builtin", "names"), [(False, ["Redis", "MariaDB"]), (True, ["dictionary", "SQLite"])])
def test_engines_answer_each_row_with_its_own_record(tmp_path, builtin, names):
    rows = [7, 99, 7, 0]
    with Processes(tmp_path) as processes:
        servers = Databases(processes, builtin)
        lookup, join, matrix = (servers.engine(kind, n, 100) for n, kind in enumerate(("kv", "sql", "matrix")))
        assert lookup(rows) == [field_of("backend0", row) for row in rows]
        assert join(rows) == [field_of("backend1", row, 12) + field_of("backend1/sellers", row % 6, 12) for row in rows]
        first, other, again, _ = matrix(rows)
    assert len(first) == RECORD_BYTES
    assert first == again != other
    assert [engine_name(kind, builtin) for kind in ("kv", "sql")] == names
    assert len(list(tmp_path.glob("*.log"))) == (0 if builtin else 2)


def test_a_missing_database_is_stood_in_for_and_said_so(monkeypatch):
    monkeypatch.setattr(databases, "find_program", lambda _: None)
    assert engine_name("sql", builtin=False) == "SQLite (MariaDB is not installed)"


def waits_s(monkeypatch, limited, loads):
    """How long each of these loads of one key takes, if they all arrive at the same moment."""
    slept = []

    async def sleep(seconds):
        slept.append(round(seconds, 6))

    async def run():
        with monkeypatch.context() as patch:
            patch.setattr(quota.time, "monotonic", lambda: 100.0)
            patch.setattr(quota.asyncio, "sleep", sleep)
            for _ in range(loads):
                async with limited.turn(1):
                    pass

    asyncio.run(run())
    return slept


def test_a_cut_quota_builds_a_queue_where_a_delay_does_not(monkeypatch):
    backend = Backend(workers=2, load_time_s=0.006, key_time_s=0.004, variation=0, max_wait_s=0.12)
    cut, delayed = quota.Quota(backend, 1), quota.Quota(backend, 1)
    cut.share, delayed.delay_s = 0.2, 0.04
    assert waits_s(monkeypatch, delayed, 7) == [0.05, 0.05, 0.06, 0.06, 0.07, 0.07, 0.08]
    # The last one would have waited longer than `max_wait`.
    assert waits_s(monkeypatch, cut, 7) == [0.05, 0.05, 0.1, 0.1, 0.15, 0.15, 0.12]


def test_a_burning_quota_spends_its_work_as_cpu_time():
    async def run():
        burning = quota.BurningQuota(Backend(load_time_s=0.05, variation=0), 1)
        burning.share = 0.5
        async with burning.turn(1):
            pass

    before_s = time.process_time()
    asyncio.run(run())
    assert time.process_time() - before_s >= 0.1
