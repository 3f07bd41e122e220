"""Read the tokens, certificates and keys with which controllers and servers come to trust each other."""

import ssl

from msgspec import Struct

from robinhood._config.control import SecurityConfig
from robinhood._errors import ConfigError, InputError
from robinhood._textfile import read_text

MIN_TOKEN_CHARS, MAX_TOKEN_CHARS = 16, 1024
_MAX_FILE_CHARS = 2 * 2**20


class Credentials(Struct, frozen=True):
    # A server accepts any of them and a client sends the first, so a token can be replaced without a gap.
    tokens: tuple[str, ...] = ()
    ca_pem: bytes | None = None
    cert_pem: bytes | None = None
    key_pem: bytes | None = None

    def __repr__(self) -> str:
        return "Credentials(...)"


def read_credentials(files: SecurityConfig) -> Credentials:
    """Read and check the files now, because gRPC would only fail each handshake later, and not say why."""
    if (files.cert_file is None) != (files.key_file is None):
        raise ConfigError("a certificate file and a key file go together: give both, or neither")
    credentials = Credentials(
        _read_tokens(files.token_file) if files.token_file is not None else (),
        *(None if path is None else _read(path).encode() for path in (files.ca_file, files.cert_file, files.key_file)),
    )
    load_certificates(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), files)
    return credentials


def load_certificates(context: ssl.SSLContext, files: SecurityConfig) -> None:
    try:
        if files.ca_file is not None:
            context.load_verify_locations(files.ca_file)
    except ssl.SSLError:
        raise ConfigError(f"{files.ca_file}: expected one or more certificates in PEM form") from None
    try:
        if files.cert_file is not None:
            # Given no password, OpenSSL would wait for somebody to type one.
            context.load_cert_chain(files.cert_file, files.key_file, password=b"")
    except ssl.SSLError:
        raise ConfigError(
            f"{files.cert_file}, {files.key_file}: expected a certificate and its own key, in PEM form, unencrypted"
        ) from None


def _read_tokens(path: str) -> tuple[str, ...]:
    tokens = tuple(line.strip() for line in _read(path).splitlines() if line.strip())
    if not tokens or not all(map(_is_token, tokens)):
        raise ConfigError(
            f"{path}: expected a token on each line, of {MIN_TOKEN_CHARS} to {MAX_TOKEN_CHARS} ASCII characters "
            "with no space. `openssl rand -hex 32` makes one"
        )
    return tokens


def _is_token(text: str) -> bool:
    return MIN_TOKEN_CHARS <= len(text) <= MAX_TOKEN_CHARS and all("!" <= char <= "~" for char in text)


def _read(path: str) -> str:
    try:
        return read_text(path, _MAX_FILE_CHARS)
    except InputError as error:
        raise ConfigError(str(error)) from None
