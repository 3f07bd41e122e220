"""The keys that a store sees: at most 250 printable ASCII bytes without spaces, whatever the caller's key was.

    PREFIX i NUMBER, PREFIX s TEXT   an entry whose key is a whole number or short, plain text
    PREFIX h DIGEST                  any other entry, by the digest of its key's stable form
    PREFIX !                         a backend's generation
    # DIGEST                         a tag's token

The prefix is a digest of the application's and the backend's names. To keep them apart from callers' keys, the code
calls stored keys of entries "names".
"""

import re
from base64 import urlsafe_b64encode
from collections.abc import Collection
from hashlib import blake2b
from typing import Any

from robinhood import _native
from robinhood._client.keys.canonical import stable_form

TAG_MARK = b"#"
TAG_KEY_BYTES = 33

is_stored_key = re.compile(rb"[!-~]{1,250}").fullmatch

_PRINTABLE = bytes(range(ord(" "), ord("~") + 1))
_PREFIX_CHARS = 12
_MAX_PLAIN_CHARS = 200
_MAX_PLAIN_NUMBER = 2**128


def digest(form: str, size_bytes: int = 24) -> bytes:
    return urlsafe_b64encode(blake2b(form.encode(errors="surrogatepass"), digest_size=size_bytes).digest())


def prefix(*scope: str) -> bytes:
    return digest("\n".join(scope), 9)


def tag_key(app: str, tag: object) -> bytes:
    return TAG_MARK + digest(f"{app}\n{stable_form(tag, 'the tag')}")


def is_token_key(key: bytes) -> bool:
    return key.startswith(TAG_MARK) or key[_PREFIX_CHARS:] == b"!"


class Namer:
    """Names one backend's entries."""

    def __init__(self, app: str, backend: str) -> None:
        own = prefix(app, backend)
        self.generation_key = own + b"!"
        self._number, self._text, self.hashed_prefix = own + b"i%d", own + b"s", own + b"h"
        self._separator = f" {self._text.decode()}"

    def name(self, key: object) -> bytes:
        # These tests are quicker than a regular expression.
        if type(key) is str and len(key) <= _MAX_PLAIN_CHARS and key.isascii() and key.isprintable() and " " not in key:
            return self._text + key.encode()
        if type(key) is int and -_MAX_PLAIN_NUMBER < key < _MAX_PLAIN_NUMBER:
            return self._number % key
        return self.name_form(stable_form(key, "the key"))

    def names(self, keys: Collection[Any]) -> list[bytes]:
        """The same as `name` gives, but a batch of plain text is checked and converted all at once."""
        if _native.speedups is not None:
            return _native.speedups.text_names(self._text, keys) or list(map(self.name, keys))
        for key in keys:
            if type(key) is not str or len(key) > _MAX_PLAIN_CHARS:
                break
        else:
            text = self._separator.join(keys)
            if text.isascii() and not (data := text.encode()).translate(None, _PRINTABLE):
                names = (self._text + data).split(b" ")
                if len(names) == len(keys):
                    return names
        return list(map(self.name, keys))

    def name_form(self, form: str) -> bytes:
        return self.hashed_prefix + digest(form)
