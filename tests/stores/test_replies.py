import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._stores.memcached import Memcached
from robinhood._stores.protocol import Lines, ProtocolError
from robinhood._stores.redis import Redis

KEYS = [b"a", b"b", b"c"]
TRICKY = st.lists(st.sampled_from([b"\r\n", b"END\r\n", b"VALUE b 0 1\r\n", b"$-1\r\n", b"x"])).map(b"".join)
FOUND = st.dictionaries(st.sampled_from(KEYS), TRICKY)


def memcached_reply(found):
    return b"".join(b"VALUE %b 0 %d\r\n%b\r\n" % (key, len(data), data) for key, data in found.items()) + b"END\r\n"


def redis_reply(found):
    items = (b"$%d\r\n%b\r\n" % (len(found[key]), found[key]) if key in found else b"$-1\r\n" for key in KEYS)
    return b"*3\r\n" + b"".join(items)


def feed(reply, data, piece_bytes):
    """Returns what follows the reply."""
    for at in range(0, len(data), piece_bytes):
        if (rest := reply.feed(data[at : at + piece_bytes])) is not None:
            return rest + data[at + piece_bytes :]
    return None


@pytest.mark.parametrize(("dialect", "encode"), [(Memcached(), memcached_reply), (Redis(), redis_reply)])
@given(FOUND, st.integers(1, 12) | st.just(10_000), TRICKY)
def test_a_reply_is_read_exactly_however_it_is_cut(dialect, encode, found, piece_bytes, following):
    _, reply = dialect.lookup(KEYS)
    assert (feed(reply, encode(found) + following, piece_bytes), reply.result) == (following, found)


@given(st.integers(1, 30))
def test_lines_are_counted_however_they_are_cut(piece_bytes):
    reply = Lines(2)
    assert (feed(reply, b"STORED\r\nEXISTS\r\nEND\r\n", piece_bytes), reply.result) == (
        b"END\r\n",
        [b"STORED", b"EXISTS"],
    )


@pytest.mark.parametrize("dialect", [Memcached(), Redis()])
@pytest.mark.parametrize(
    "data",
    [
        *(b"ERROR\r\n", b"SERVER_ERROR out of 5\r\n", b"-LOADING\r\n", b"x" * 5000, b"*2\r\n", b"*3\r\n:1\r\nx\r\n"),
        *(b"VALUE a 0 -1\r\nEND\r\n", b"VALUE a 0 1\r\nxx\r\nEND\r\n", b"*3\r\n$1\r\nxx\r\n"),
    ],
)
def test_nonsense_is_refused(dialect, data):
    with pytest.raises(ProtocolError):
        dialect.lookup(KEYS)[1].feed(data)
