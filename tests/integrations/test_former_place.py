import pytest
import redis

from robinhood.integrations._former_place import former_place

# The settings in a row name one place, and no two rows name the same.
PLACES = [
    [{}, {"host": "localhost", "port": 6379, "database": 0}, {"servers": "redis://127.0.0.1:6379/0"}],
    [{"servers": "redis://h"}, {"servers": "rediss://me:p@H:6379/0"}, {"host": "h"}, {"host": redis.Redis("h")}],
    [{"servers": "redis://h/1"}, {"servers": "redis://h?db=1", "host": "other"}, {"host": "h", "database": "1"}],
    [{"host": "h", "port": 6380}, {"servers": [("h", 6380)]}, {"servers": [{"host": "h", "port": "6380"}]}],
    [{"servers": "users:11211"}, {"servers": ["users:11211"]}, {"servers": "users"}],
    [{"servers": "127.0.0.1"}, {"servers": "localhost:11211"}],
    [{"servers": "redis://:a,b@h/2"}, {"servers": ["redis://:c,d@h/2"]}, {"servers": "redis://h/2"}],
    [{"servers": "unix:///run/b.sock"}, {"servers": "unix://:p@/run/b.sock"}, {"servers": ["unix://:p@/run/b.sock"]}],
    [{"servers": "orders:11211"}],
    [{"servers": "a:1,b:2"}, {"servers": ["b:2", "a:1"]}],
    [{"servers": "a:1,b:2", "name": "mymaster"}],
    [{"servers": "unix:///run/a.sock"}, {"host": redis.Redis(unix_socket_path="/run/a.sock")}],
    [{"servers": "redis://[fd00::1]"}, {"servers": "redis://[fd00::1]:6379"}, {"host": "fd00::1"}],
    [{"servers": "redis://h?db=3&password=a@b"}, {"servers": "redis://h/3"}],
    [
        {"servers": "redis://h?password=a,b&db=4"},
        {"servers": "redis://h/4?password=a,[b@c"},
        {"servers": "redis://h/4"},
    ],
    [{"name": "/var/cache/a"}],
]


def place(settings):
    return former_place(**dict.fromkeys(("servers", "host", "port", "database", "name")) | settings)


@pytest.mark.parametrize("row", PLACES)
def test_one_place_is_the_same_however_it_is_spelt(row):
    assert {place(settings) for settings in row} == {place(row[0])}


def test_different_places_stay_apart():
    assert len({place(row[0]) for row in PLACES}) == len(PLACES)
