import asyncio
import ssl
import subprocess

import grpc
import httpx
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc

from rbc_server.server import Options, serve
from robinhood._config.control import SecurityConfig
from robinhood._errors import ConfigError
from robinhood._rpc import protocol
from robinhood._rpc.credentials import read_credentials
from tests.support.rbc import COMMAND, RbcServer, rbc_client
from tests.support.waiting import eventually

TOKEN, NEXT_TOKEN = "current-token-0123456789", "next-token-0123456789"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, ours, theirs = tmp_path_factory.mktemp("credentials"), trustme.CA(), trustme.CA()
    contents = {
        "ca": ours.cert_pem.bytes(),
        "other_ca": theirs.cert_pem.bytes(),
        "tokens": f"{TOKEN}\n{NEXT_TOKEN}\n".encode(),
        "token": TOKEN.encode(),
        "next_token": f"{NEXT_TOKEN}\r\n".encode("utf-16"),
        "wrong_token": b"wrong-token-0123456789",
        "short_token": b"secret",
        "empty": b"",
    }
    for name, authority, host in [("server", ours, "127.0.0.1"), ("client", ours, "web-1"), ("stranger", theirs, "x")]:
        issued = authority.issue_cert(host)
        contents |= {f"{name}_cert": issued.cert_chain_pems[0].bytes(), f"{name}_key": issued.private_key_pem.bytes()}
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return {name: str(folder / name) for name in contents}


@pytest.fixture(scope="module")
def token_server(files):
    with RbcServer("--token-file", files["tokens"]) as server:
        yield server


def admits(server, files, **names):
    with rbc_client(server, security={f"{key}_file": files[name] for key, name in names.items()}) as client:
        return client.counts() is not None


def page_status(server, files, ca, identity=None, **options):
    context = ssl.create_default_context(cafile=files[ca])
    if identity:
        context.load_cert_chain(files[f"{identity}_cert"], files[f"{identity}_key"])
    try:
        url = server.url.replace("http:", "https:")
        return httpx.get(url, verify=context, trust_env=False, timeout=30, **options).status_code
    except httpx.TransportError:
        return None


def test_any_listed_token_admits_a_controller_and_no_other_does(token_server, files):
    assert eventually(lambda: admits(token_server, files, token="token"))
    assert eventually(lambda: admits(token_server, files, token="next_token"))
    assert not admits(token_server, files, token="wrong_token")
    assert not admits(token_server, files)


def test_every_method_needs_the_token_but_health_checks_do_not(token_server):
    with grpc.insecure_channel(token_server.address) as channel:
        for method in (protocol.REPORT, protocol.GET_COUNTS, protocol.WATCH_ROUTES):
            with pytest.raises(grpc.RpcError) as refusal:
                next(channel.unary_stream(f"/{protocol.SERVICE}/{method}")(b"", timeout=30))
            assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED
        assert health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30).status == 1
    assert token_server.get("/healthz").status_code == 200


@pytest.mark.parametrize("path", ["/", "/metrics", "/page/state.json", "/page/main.js", "/slow-requests.otlp.json"])
def test_the_page_needs_the_token_as_a_bearer_or_a_password(token_server, path):
    for header in (b"", b"Bearer wrong", b"Basic !!!", b"Basic \xe9", b"Bearer \xe9", TOKEN.encode()):
        assert token_server.get(path, headers={"Authorization": header}).status_code == 401
    assert token_server.get(path, headers={"Authorization": f"Bearer {TOKEN}"}).status_code != 401
    assert token_server.get(path, auth=("anybody", NEXT_TOKEN)).status_code != 401


def test_tls_with_a_token(files):
    identity = ["--cert-file", files["server_cert"], "--key-file", files["server_key"]]
    with RbcServer(*identity, "--token-file", files["token"]) as server:
        assert eventually(lambda: admits(server, files, ca="ca", token="token"))
        assert not admits(server, files, ca="other_ca", token="token")
        assert not admits(server, files, ca="ca")
        assert not admits(server, files, token="token")
        assert page_status(server, files, "ca", auth=("", TOKEN)) == 200
        assert page_status(server, files, "ca") == 401


def test_mutual_tls_admits_only_certificates_from_the_authority(files):
    identity = ["--cert-file", files["server_cert"], "--key-file", files["server_key"]]
    with RbcServer(*identity, "--ca-file", files["ca"]) as server:
        assert eventually(lambda: admits(server, files, ca="ca", cert="client_cert", key="client_key"))
        assert not admits(server, files, ca="ca", cert="stranger_cert", key="stranger_key")
        assert not admits(server, files, ca="ca")
        assert page_status(server, files, "ca", "client") == 200
        assert page_status(server, files, "ca", "stranger") is None
        assert page_status(server, files, "ca") is None


@pytest.mark.parametrize("flag", ["--listen", "--http"])
def test_listening_beyond_loopback_without_authentication_is_refused(flag):
    options = {"--listen": "127.0.0.1:0", "--http": "127.0.0.1:0"} | {flag: "0.0.0.0:0"}
    words = [word for option in options.items() for word in option]
    refused = subprocess.run([*COMMAND, *words], capture_output=True, text=True, timeout=60)
    assert refused.returncode == 1
    assert f"{flag} 0.0.0.0 is open to other machines" in refused.stderr
    assert "--allow-unauthenticated" in refused.stderr


def test_an_authority_without_a_certificate_is_not_mistaken_for_authentication(files):
    options = Options(("127.0.0.1", 0), ("127.0.0.1", 0), SecurityConfig(ca_file=files["ca"]), False, 1, 100)
    with pytest.raises(ConfigError, match="needs --cert-file"):
        asyncio.run(serve(options))


def test_an_unguarded_page_answers_only_to_loopback_names(server):
    assert server.get("/metrics", headers={"Host": "rebound.example"}).status_code == 403
    for host in ("localhost:8080", "[::1]:8080"):
        assert server.get("/metrics", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"token": "short_token"}, "16 to 1024 ASCII characters"),
        ({"token": "empty"}, "a token on each line"),
        ({"ca": "token"}, "certificates in PEM form"),
        ({"cert": "client_cert"}, "give both"),
        ({"cert": "client_cert", "key": "server_key"}, "its own key"),
    ],
)
def test_bad_credentials_are_named_at_the_start(files, names, cause):
    with pytest.raises(ConfigError, match=cause):
        read_credentials(SecurityConfig(**{f"{key}_file": files[name] for key, name in names.items()}))
