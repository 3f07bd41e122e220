import threading

import pytest

from tests.support.clients import Loader, doubles, never, waiters
from tests.support.waiting import eventually


def herd(threads, size, call):
    """Start callers, and return once one is loading and the others are waiting for it."""
    callers = [threads.submit(call) for _ in range(size)]
    eventually(lambda: waiters() == size - 1)
    return callers


def test_many_callers_share_one_load_but_not_its_object(backend, threads):
    load = Loader([1], gated=True)
    callers = herd(threads, 16, lambda: backend.get("k", load))
    load.open()
    values = [caller.result() for caller in callers]
    assert (values, len(set(map(id, values))), load.calls) == ([[1]] * 16, 16, ["k"])


class Unreadable:
    def __init__(self):
        self.rows = iter(range(3))

    def __iter__(self):
        return self.rows

    def __setstate__(self, state):
        raise ValueError("it can be pickled, and not unpickled")


@pytest.mark.parametrize("make", [lambda: (row for row in range(3)), Unreadable], ids=["generator", "unreadable"])
@pytest.mark.parametrize("batch", [False, True])
def test_each_waiter_loads_for_itself_when_the_value_cannot_be_copied(backend, threads, make, batch):
    load = Loader(lambda key: {"k": make()} if batch else make(), gated=True)
    callers = herd(threads, 4, lambda: backend.get_many(["k"], load)["k"] if batch else backend.get("k", load))
    load.open()
    assert ([list(caller.result()) for caller in callers], len(load.calls)) == ([[0, 1, 2]] * 4, 4)


def test_waiters_get_copies_of_a_value_that_is_too_large_to_store(open_cache, threads):
    backend, load = open_cache(client={"max_value": "1KB"}).backend("a"), Loader([0] * 5000, gated=True)
    callers = herd(threads, 4, lambda: backend.get("k", load))
    load.open()
    values = [caller.result() for caller in callers]
    assert (values, len(set(map(id, values))), load.calls, backend.get("k")) == ([load.value] * 4, 4, ["k"], None)


def test_a_loaders_exception_reaches_all_its_callers_and_is_not_cached(backend, threads):
    load = Loader(LookupError("no"), gated=True)
    callers = herd(threads, 4, lambda: backend.get("k", load))
    load.open()
    assert ({caller.exception() for caller in callers}, load.calls) == ({load.value}, ["k"])
    assert backend.get("k", Loader()) == "loaded k"


def test_a_batchs_failure_is_not_passed_to_a_caller_of_one_key(backend, threads):
    load = Loader(LookupError("key 2 is bad"), gated=True)
    batch = threads.submit(backend.get_many, [1, 2], load)
    load.wait_until_called()
    single = threads.submit(backend.get, 1, Loader())
    eventually(waiters)
    load.open()
    assert (batch.exception(), single.result()) == (load.value, "loaded 1")


def test_a_key_left_out_of_a_batch_is_loaded_by_the_caller_who_needs_it(backend, threads):
    load = Loader({}, gated=True)
    batches = herd(threads, 2, lambda: backend.get_many([1], load))
    single = threads.submit(backend.get, 1, Loader())
    eventually(lambda: waiters() == 2)
    load.open()
    assert ([batch.result() for batch in batches], single.result()) == ([{}, {}], "loaded 1")


def test_overlapping_batches_load_each_key_once(backend, threads):
    load = Loader(doubles, gated=True)
    batches = [[(start + step * direction) % 12 for step in range(6)] for start in range(12) for direction in (1, -1)]
    callers = [threads.submit(backend.get_many, batch, load) for batch in batches]
    eventually(lambda: sum(map(len, load.calls)) >= 12)
    load.open()
    assert [caller.result() for caller in callers] == list(map(doubles, batches))
    assert sorted(key for call in load.calls for key in call) == list(range(12))


def test_a_loader_may_ask_for_its_own_key(cache, backend):
    assert backend.get("k", lambda key: backend.get(key, lambda _: 1) + 1) == 2
    assert backend.get("k", never) == 2
    other = cache.backend("b")
    assert (
        backend.get(1, lambda _: cache.gather(other.query([1], doubles), backend.query([1], doubles))) == [{1: 2}] * 2
    )


def test_loaders_that_need_each_others_keys_do_not_deadlock(backend, threads):
    both_loading = threading.Barrier(2)

    def load(key):
        both_loading.wait(60)
        return backend.get(1 - key, lambda _: "inner")

    assert [caller.result(30) for caller in [threads.submit(backend.get, key, load) for key in (0, 1)]] == ["inner"] * 2


def test_a_load_that_outlasts_its_lease_is_joined_by_another_and_can_still_store(backend, threads, advance):
    first, second = Loader("first", gated=True), Loader("second", gated=True)
    slow = threads.submit(backend.get, "k", first)
    first.wait_until_called()
    advance(61)
    late = threads.submit(backend.get, "k", second)
    second.wait_until_called()
    first.open()
    assert (slow.result(), backend.get("k", never)) == ("first", "first")
    second.open()
    assert late.result() == "second"


def test_gather_loads_in_parallel_and_keeps_the_order(cache):
    all_loading = threading.Barrier(3)

    def load(keys):
        all_loading.wait(60)
        return doubles(keys)

    a, b, c = map(cache.backend, "abc")
    a.set(2, "hit")
    queries = a.query([1, 2], load), b.query([1], load), a.query([2], never), c.query([3], load), b.query([9])
    expected = [{1: 2, 2: "hit"}, {1: 2}, {2: "hit"}, {3: 6}, {}]
    assert [cache.gather(*queries), cache.gather(*queries)] == [expected] * 2


def test_gather_raises_the_first_error_and_keeps_what_the_others_loaded(cache):
    a, b = cache.backend("a"), cache.backend("b")
    with pytest.raises(KeyError):
        cache.gather(a.query([1], doubles), b.query([1], Loader(KeyError())), a.query([2], Loader(OSError())))
    assert a.get(1, never) == 2


@pytest.mark.parametrize("store", ["memory"])
def test_a_slow_backend_does_not_hold_up_anothers_loads(cache, threads):
    slow = Loader(doubles, gated=True)
    stuck = threads.submit(cache.gather, *(cache.backend("a").query([key], slow) for key in range(80)))
    slow.wait_until_called(80)
    assert cache.gather(*(cache.backend("b").query([key], doubles) for key in (1, 2))) == [{1: 2}, {2: 4}]
    slow.open()
    assert len(stuck.result()) == 80


@pytest.mark.parametrize("mode", ["sync"])
class TestBlocking:
    def test_waiters_carry_on_when_the_leader_is_interrupted(self, backend, threads):
        load = Loader(KeyboardInterrupt(), gated=True)
        leader = threads.submit(backend.get, "k", load)
        load.wait_until_called()
        again = Loader()
        others = [threads.submit(backend.get, "k", again) for _ in range(3)]
        eventually(lambda: waiters() == 3)
        load.open()
        assert (leader.exception(), [other.result() for other in others]) == (load.value, ["loaded k"] * 3)
        assert again.calls == ["k"]

    def test_even_stop_iteration_reaches_the_caller(self, backend):
        with pytest.raises(StopIteration):
            backend.get("k", lambda _: next(iter([])))
