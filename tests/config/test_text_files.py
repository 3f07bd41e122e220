import bz2
import gzip
import lzma

import pytest

from robinhood._errors import InputError
from robinhood._textfile import read_lines, read_text

TEXT = "first\r\n\r\n  naïve \r\nlast"


@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress, bz2.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_lines_keep_their_numbers_whatever_the_encoding_and_compression(tmp_path, compress, encoding):
    (tmp_path / "file").write_bytes(compress(TEXT.encode(encoding)))
    assert list(read_lines(tmp_path / "file")) == [(1, "first"), (3, "naïve"), (4, "last")]


@pytest.mark.parametrize("read", [read_text, lambda path, limit: list(read_lines(path, limit))])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "line 3: byte 0xef is not UTF-8"),
        (lzma.compress(TEXT.encode())[:-20], "damaged or cut short"),
        (gzip.compress(b"x" * 10**6), "longer than the limit of 100"),
        (b"PK\x03\x04", "zip files are not read"),
    ],
    ids=["code page", "truncated", "endless line", "zip"],
)
def test_an_unreadable_file_is_refused_with_the_cause(tmp_path, read, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "file", 100)
