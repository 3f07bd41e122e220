"""Translate between a component's URLs, which an httpx client sees, and a replica's, which go on the wire.

The client follows redirects and keeps cookies by the URL that it asked for, and a replica writes both for its own host
and base path. So, as in a reverse proxy, `Location` and `Set-Cookie` are rewritten on the way back.
"""

import contextlib
import functools
from collections.abc import Container, Sequence
from typing import NamedTuple

import httpx

from robinhood._errors import ConfigError
from robinhood.routing import _session
from robinhood.routing._replica import Replica

# httpx hands a request's extensions on to the request that follows its redirect.
_REDIRECT = "robinhood.redirect"
_SECURE = ("https", "wss")
_PORTS = {"https": 443}


class _Redirect(NamedTuple):
    """A replica has redirected to itself: the client will ask for `asked`, and that means `target`."""

    replica: Replica
    asked: httpx.URL
    target: httpx.URL


class Rewriter:
    """For one request to a component, and all the attempts at it."""

    def __init__(self, request: httpx.Request, replicas: Sequence[Replica], components: Container[str]) -> None:
        self._request, self._components = request, components
        self._secure = request.url.scheme in _SECURE
        # All are checked now, so that a bad address shows at once and not when its replica is first needed.
        self._bases = {replica.name: _base_url(replica, self._secure) for replica in replicas}
        self._redirect: _Redirect | None = None
        redirect = request.extensions.get(_REDIRECT)
        if redirect is not None and redirect.replica in replicas and redirect.asked == _bare(request.url):
            self._redirect = redirect

    @property
    def redirected_by(self) -> str | None:
        """The replica that asked for this request."""
        return None if self._redirect is None else self._redirect.replica.name

    @property
    def suits_any_replica(self) -> bool:
        """False after a redirect to something that only its own replica is known to have, outside the base URL."""
        return self._redirect is None or self._redirect.target == self._url_at(self._redirect.replica)

    def request_for(self, replica: Replica) -> httpx.Request:
        request, redirect = self._request, self._redirect
        url = redirect.target if redirect is not None and redirect.replica == replica else self._url_at(replica)
        headers = request.headers.copy()
        if headers.get("Host") == request.url.netloc.decode():
            headers["Host"] = url.netloc.decode()
        if (session := _session.current.get()) is not None:
            headers[_session.SESSION_HEADER] = session.header
        return httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=request.extensions)

    def translate(self, response: httpx.Response, sent: httpx.URL, replica: Replica) -> None:
        """Put the answer to a request for `sent` into the component's terms."""
        if response.has_redirect_location:
            # httpx reports a malformed location itself.
            with contextlib.suppress(httpx.InvalidURL, ValueError):
                self._relocate(response, sent, replica)
        if "Set-Cookie" in response.headers:
            response.headers = httpx.Headers(
                [
                    (name, self._cookie(value, sent, replica) if name.lower() == b"set-cookie" else value)
                    for name, value in response.headers.raw
                ]
            )

    def accept(self, response: httpx.Response) -> httpx.Response:
        """Act on the one answer that the client gets."""
        if (redirect := response.extensions.pop(_REDIRECT, None)) is not None:
            self._request.extensions = {**self._request.extensions, _REDIRECT: redirect}
        # Learn of the replicas that the services further down chose for this session.
        if (session := _session.current.get()) is not None:
            session.update(response.headers.get(_session.SESSION_HEADER))
        return response

    def _url_at(self, replica: Replica) -> httpx.URL:
        return self._bases[replica.name].copy_with(raw_path=self._base_path(replica) + self._request.url.raw_path)

    def _base_path(self, replica: Replica) -> bytes:
        return self._bases[replica.name].raw_path.rstrip(b"/")

    def _relocate(self, response: httpx.Response, sent: httpx.URL, replica: Replica) -> None:
        location = httpx.URL(response.headers["Location"])
        if location.scheme and not location.host:
            location = location.copy_with(host=sent.host)
        target = sent.join(location) if location.is_relative_url else location
        # httpx leaves out a scheme's default port, so `http://host:443` has one where `https://host` has none.
        same_place = target.host == sent.host and target.port in (sent.port, sent.port or _PORTS.get(sent.scheme))
        # A server behind a proxy that ends TLS believes that it speaks http, and says so.
        stays_secure = sent.scheme == "https" if same_place else self._secure and target.host in self._components
        if stays_secure and target.scheme == "http":
            target = httpx.URL(str(target.copy_with(scheme="https")))
        # These are the redirects across which httpx keeps `Authorization`.
        if not (same_place and (target.scheme == sent.scheme or (target.scheme == "https" and sent.port is None))):
            if target != httpx.URL(response.headers["Location"]):
                response.headers["Location"] = str(target)
            return
        path, mark, query = target.raw_path.partition(b"?")
        raw_path = _below(self._base_path(replica), path) + mark + query
        asked = _bare(self._request.url).copy_with(raw_path=raw_path)
        # A path that starts with two slashes would be read as a host.
        text = str(asked) if location.host or raw_path.startswith(b"//") else raw_path.decode()
        _, mark_text, fragment = str(target).partition("#")
        response.headers["Location"] = text + mark_text + fragment
        response.extensions[_REDIRECT] = _Redirect(replica, asked, _bare(target))

    def _cookie(self, header: bytes, sent: httpx.URL, replica: Replica) -> bytes:
        cookie, *attributes = header.split(b";")
        kept, base = [cookie], self._base_path(replica)
        for attribute in attributes:
            name, _, value = (part.strip() for part in attribute.partition(b"="))
            name = name.lower()
            if name == b"path":
                covers_base = (base + b"/").startswith(value.rstrip(b"/") + b"/")
                kept.append(
                    attribute.replace(value, b"/" if covers_base else _below(base, value)) if value else attribute
                )
            elif name == b"domain":
                if _in_domain(self._request.url, value) or not _in_domain(sent, value):
                    kept.append(attribute)
            # The client would keep a secure cookie from `http://component`, even if that always means https.
            elif name != b"secure" or self._secure or any(url.scheme == "http" for url in self._bases.values()):
                kept.append(attribute)
        return b";".join(kept)


@functools.lru_cache(maxsize=1024)
def _base_url(replica: Replica, secure: bool) -> httpx.URL:
    address, url = replica.address, None
    with contextlib.suppress(httpx.InvalidURL):
        url = httpx.URL(address if "://" in address else f"{'https' if secure else 'http'}://{address}")
    if url is None or url.scheme not in ("http", "https") or not url.host or url.query or url.userinfo:
        raise ConfigError(
            f'replica {replica.name!r}: httpx needs an address such as "https://host:8443/v1",'
            " with no query or password"
        )
    if secure and url.scheme == "http":
        raise ConfigError(
            f"replica {replica.name!r}: its address starts with http://, so an https request would lose its TLS;"
            " give it an https address, or ask for http"
        )
    return _bare(url)


def _bare(url: httpx.URL) -> httpx.URL:
    """Only the parts that say where a request goes."""
    return url.copy_with(userinfo=b"", fragment=None, raw_path=url.raw_path)


def _below(base: bytes, path: bytes) -> bytes:
    """`path` without `base`, if it is under it."""
    return (path[len(base) :] or b"/") if (path + b"/").startswith(base + b"/") else path


def _in_domain(url: httpx.URL, domain: bytes) -> bool:
    return (b"." + url.raw_host).endswith(b"." + domain.lower().lstrip(b"."))
