"""The `[central]` table, and the ways to reach a Redis."""

import sys
import traceback

import pytest
import trustme

from robinhood import Cache, ConfigError
from robinhood._stores.central.redis_url import RedisUrl
from tests.support import servers
from tests.support.waiting import eventually

REDIS = {"redis": "unix:///nowhere"}


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"central": REDIS | {"memcached": "a:1"}}, "either redis or memcached"),
        ({"central": {"memcached": ["a:1", "b:1"]}}, "need invalidation.redis"),
        ({"central": {"memcached": ["a:1", "a:1"]}}, "a:1 is listed twice"),
        ({"central": {"memcached": ["a"]}}, "host:port"),
        ({"central": REDIS | {"redundancy": True}}, "at least two servers"),
        ({"backends": {"a": {"local": False}}}, "backends.a.local: false needs a central cache"),
        ({"central": REDIS, "backends": {"central": {}}}, "the central cache's name"),
        ({"central": {"redis": "redis+sentinel://a,b"}}, "name the Sentinel service"),
        ({"central": {"redis": "redis+sentinel://:hunter2/x@a/m"}}, "%2F"),
        ({"central": {"redis": "redis://:hunter2@a:port"}}, "central.redis: expected"),
    ],
)
def test_mistakes_are_named_and_no_password_is_shown(settings, problem):
    with pytest.raises(ConfigError, match=problem) as refusal:
        Cache(memory="8MB", **settings)
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value, limit=0))


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "zfec", None)
    monkeypatch.delitem(sys.modules, "robinhood._stores.central.chunks", raising=False)
    monkeypatch.delattr("robinhood._stores.central.chunks", raising=False)
    with pytest.raises(ConfigError, match=r"robinhood-cache\[redundancy\]"):
        Cache(memory="8MB", central={"memcached": ["/a", "/b"], "redundancy": True}, invalidation=REDIS)


def test_a_sentinel_url_has_a_login_for_the_servers_and_one_for_the_sentinels():
    url = RedisUrl("rediss+sentinel://me:p%40ss@a,[::1]:7/my%20cache/3?sentinel_password=s&ssl_ca_certs=f", "", 1, 1)
    server, sentinel = url.pool(("primary", 1)).connection_kwargs, url.sentinel_options()
    assert (url.seeds, url.service) == ([("a", 26379), ("::1", 7)], "my cache")
    assert [server[key] for key in ("host", "username", "password", "db")] == ["primary", "me", "p@ss", 3]
    assert [sentinel[key] for key in ("username", "password", "ssl", "ssl_ca_certs")] == [None, "s", True, "f"]


def shares(url):
    settings = {"memory": "8MB", "central": {"redis": url}, "client": {"timeout": "20s"}}
    with Cache(**settings) as here, Cache(**settings) as there:
        here.backend("a").set("k", 1)
        found = there.backend("a").get("k")
        here.backend("a").delete("k")
        return found == 1 and eventually(lambda: there.backend("a").get("k") is None)


def test_tls_and_a_password(tmp_path, caplog):
    authority, port = trustme.CA(), servers.free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(both := tmp_path / "server")
    tls = "--tls-port", port, "--tls-cert-file", both, "--tls-key-file", both, "--tls-auth-clients", "no"
    with servers.redis(*tls, "--requirepass", "hunter2"):
        assert shares(f"rediss://:hunter2@127.0.0.1:{port}?ssl_ca_certs={tmp_path / 'ca'}")
        assert not shares(f"rediss://:hunter2@127.0.0.1:{port}")
        assert not shares(f"rediss://:hunter3@127.0.0.1:{port}?ssl_ca_certs={tmp_path / 'ca'}")
    assert ["CERTIFICATE" in caplog.text, "password" in caplog.text, "hunter" in caplog.text] == [True, True, False]


def test_a_user_who_may_use_only_our_keys_and_nothing_dangerous(caplog):
    with servers.redis() as server:
        servers.command(server, "ACL", "SETUSER", "shop", "on", ">p", "~robinhood:*", "+@all", "-@dangerous")
        assert shares(f"redis://shop:p@{server.address}")
    assert "forbids INFO" in caplog.text


def test_a_sentinel_behind_a_plain_url_is_named(shared_central, caplog):
    assert not shares(f"redis://{shared_central('sentinel').sentinels[0].address}")
    assert "redis+sentinel://" in caplog.text
