import pytest

from tests.support.clients import never


@pytest.mark.parametrize("set_up", [("redis", "shm", "sync"), ("memcached", "memory", "async")], ids=str)
def test_an_expired_copy_gives_way_to_the_central_cache(controller, app_server, advance):
    there, here = (app_server({"ttl": 100, "stale_if_slow": 100}) for _ in range(2))
    there.backend("a").get(0)
    here.backend("a").get_many([1, 2, 3], lambda keys: dict.fromkeys(keys, "old"))
    advance(150)
    there.backend("a").get(1, lambda _: "new"), there.backend("a").delete(2)
    controller.advise(reload_shares={"a": 1e-12})
    assert (here.backend("a").get_many([1, 2]), here.backend("a").get(3, never)) == ({1: "new"}, "old")
