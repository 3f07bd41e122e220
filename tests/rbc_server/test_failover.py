import pytest
from structlog.testing import capture_logs

from robinhood._rpc import connection
from robinhood._wire.reports import WorkerReport
from tests.support.rbc import RbcServer, blocked_by, rbc_client, worker_report
from tests.support.waiting import eventually


def answered_by(client, server):
    return eventually(lambda: (counts := client.counts()) and client.server == server.address and counts)


def test_a_warm_standby_takes_over_from_a_dead_or_frozen_server_and_hands_back(server, app):
    with RbcServer() as first, rbc_client(first, server, app=app) as client:
        client.send([worker_report(blocked_by("ads"))])
        eventually(lambda: answered_by(client, first).blocking == {"ads": 10})

        first.freeze()
        assert answered_by(client, server).blocking == {"ads": 10}
        first.thaw()
        assert answered_by(client, first).blocking == {"ads": 10}

        first.kill()
        assert answered_by(client, server).blocking == {"ads": 10}
        first.start()
        # The standby may give one more answer while the first comes back, and it has all the requests.
        eventually(lambda: answered_by(client, first).requests == 0)


def test_without_a_server_there_are_no_counts_and_one_warning_until_it_comes(app):
    absent = RbcServer()
    with capture_logs() as logs, rbc_client(absent, app=app) as client:
        assert client.counts() is None
        for _ in range(200):
            client.send([worker_report([(1, "ads")])])
        assert (client.counts(), client.server) == (None, None)
        assert [log["event"] for log in logs] == ["rbc_server_lost"]
        with absent:
            answered_by(client, absent)
            assert eventually(lambda: "rbc_server_back" in [log["event"] for log in logs])


@pytest.mark.parametrize("call", ["counts", "send"])
def test_a_channel_that_does_not_find_the_server_is_replaced_and_one_that_does_is_kept(server, app, monkeypatch, call):
    """The first channels never recover by themselves, like those that wait out a backoff after a failed lookup."""
    nowhere, opened, open_channel = RbcServer().address, [], connection._open_channel

    def open_astray(address, credentials):
        opened.append(open_channel(nowhere if len(opened) < 3 else address, credentials))
        return opened[-1]

    monkeypatch.setattr(connection, "_open_channel", open_astray)
    monkeypatch.setattr(connection, "_REOPEN_S", 0)
    act = {"counts": lambda: client.counts(), "send": lambda: client.send([worker_report([(1, "ads")])])}[call]
    with rbc_client(server, app=app) as client:
        eventually(lambda: (act(), len(opened) > 3 and client.server)[1])
        for _ in range(3):
            answered_by(client, server)
        assert len(opened) == 4
        for channel in opened[:3]:
            with pytest.raises(ValueError, match="closed"):
                channel.unary_unary("/any")(b"", timeout=1)


def test_a_refusal_is_logged_and_is_no_reason_to_leave_the_server(server, app):
    with capture_logs() as logs, rbc_client(server, app=app) as client:
        client.send([WorkerReport(backends=["bad\0name"])])
        (refusal,) = eventually(lambda: [log for log in logs if log["event"] == "rbc_server_refused"])
        assert "backend: a name is" in refusal["error"]
        assert client.server == server.address


def test_a_closed_client_does_nothing(server, app):
    with rbc_client(server, app=app) as client:
        client.watch_routes(print)
    client.send([worker_report([(1, "ads")])])
    assert client.counts() is None
