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


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, bz2.compress])
def test_a_large_file_may_unpack_to_only_so_many_times_its_size(tmp_path, monkeypatch, compress):
    monkeypatch.setattr("robinhood._textfile.FREE_UNPACKED_BYTES", 1000)
    ordinary = str(list(range(20_000)))
    (tmp_path / "ordinary").write_bytes(compress(ordinary.encode()))
    (tmp_path / "bomb").write_bytes(compress(b" " * 10**7))
    assert read_text(tmp_path / "ordinary", 10**8) == ordinary
    with pytest.raises(InputError, match="over 200 times its size"):
        read_text(tmp_path / "bomb", 10**8)


@pytest.mark.parametrize("blank", ["\n" * 200, "x" + " " * 200])
def test_blank_space_may_outweigh_the_rest_only_so_far(tmp_path, monkeypatch, blank):
    monkeypatch.setattr("robinhood._textfile.MAX_BLANK_CHARS", 100)
    (tmp_path / "spaced").write_text("line\n\n" * 200)
    (tmp_path / "blank").write_text(blank)
    assert len(list(read_lines(tmp_path / "spaced"))) == 200
    with pytest.raises(InputError, match="blank lines and spaces"):
        list(read_lines(tmp_path / "blank"))
