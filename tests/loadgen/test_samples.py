import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadgen.samples import END_LINE, SampleReader, format_header, format_row
from robinhood._errors import InputError

milliseconds = st.integers(0, 10**8).map(lambda n: n / 1000)
rows = st.lists(st.tuples(milliseconds, milliseconds, milliseconds, st.integers(0, 9), st.sampled_from([0, 200, 503])))


@given(rows, st.integers(1, 50))
def test_samples_come_back_however_the_file_is_cut_and_whatever_is_logged_between(rows, piece):
    text = format_header(12.5) + "[INFO] Ramping to 1 users\n".join(format_row(*row) for row in rows) + END_LINE
    reader = SampleReader()
    for start in range(0, len(text), piece):
        assert not reader.ended
        reader.feed(text[start : start + piece].encode())
    assert (reader.start_unix_s, reader.ended) == (12.5, True)
    assert list(zip(*reader.requests(), strict=True)) == rows
    assert reader.requests().failed.tolist() == [row[4] != 200 for row in rows]
    assert list(zip(*reader.requests(2), strict=True)) == rows[-2:]


def test_a_newer_format_is_refused():
    with pytest.raises(InputError, match="version 1, not 2"):
        SampleReader().feed(format_header(0).replace("version=1", "version=2").encode())
