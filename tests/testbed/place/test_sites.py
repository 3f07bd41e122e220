import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robinhood._errors import InputError
from testbed.place.sites import read_sites

MATRIX = [[0, 10.5, 80], [10.5, 0, 70.125], [80, 70.125, 0]]
PLAIN = ",a,b,c\na,0,10.5,80\nb,10.5,0,70.125\nc,80,70.125,0\n"


def read(folder, matrix, traffic=None, encoding="utf-8"):
    (folder / "rtt.csv").write_text(matrix, encoding)
    (folder / "traffic.csv").write_text(traffic or "", encoding)
    return read_sites(folder / "rtt.csv", traffic and folder / "traffic.csv")


def matrix_of(sites, names="abc"):
    order = [sites.find(name) for name in names]
    return sites.round_trips(order, order).tolist()


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "\ufefffrom/to;a;b;c\r\na;0;10,5;80\r\nb;10,5;0;70,125\r\nc;80;70,125;0\r\n",
        "sep=;\n;a;b;c\na;;10.5;80\nb;;;70.125\nc;;;\n",
        ',a,b,c\na,-,,\nb,"10,5",-,\nc,80,"70,125",-\n',
        ",a,b,c,Average,Notes\na,0,10.5,80,30,ok\nb,10.5,0,70.125,27,\nc,80,70.125,0,50,new\nTotal,90.5,81,150,,\n",
        ",a,b\nb,10.5\nc,80,70.125\n",
        ",a,b,c\na,0,10.5,80\nb,0,0,70.125\nc,0,0,0\n",
        "\ta\tb\tc\nC\t80 ms\t70.125 ms\tN/A\nA\tN/A\t10.5 ms\t80 ms\n",
        '"a","b","c"\n"a",0,10.5,80\n"b",10.5,0,70.125\n"c",80,70.125,0\n',
        ",Pings; June,,,\n,Unit,ms,,\n,,,,\n,,a,b,c\n,a,0,10.5,80\n\n,b,10.5,0,70.125\n,c,80,70.125,0\nSource: us\n",
    ],
)
def test_a_matrix_is_read_however_it_was_saved(tmp_path, text):
    sites = read(tmp_path, text)
    assert (matrix_of(sites), len(sites.names)) == (MATRIX, 3)


def test_a_site_that_may_be_misspelt_is_pointed_out(tmp_path):
    assert read(tmp_path, PLAIN).notes == []
    assert "bb has only a row and b only a column" in read(tmp_path, PLAIN.replace("\nb", "\nbb")).notes[0]


def test_utf_16(tmp_path):
    assert matrix_of(read(tmp_path, PLAIN.replace(",", "\t"), encoding="utf-16")) == MATRIX


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 99_999), min_size=9, max_size=9), st.sampled_from(",;\t"), st.sampled_from(".,"))
def test_any_matrix_comes_back_in_any_locale(tmp_path_factory, hundredths, delimiter, mark):
    matrix = [[value / 100 for value in hundredths[start : start + 3]] for start in (0, 3, 6)]
    names = ["Zürich, CH", "b; c", "7"]
    rows = [[name, *(str(ms).replace(".", mark) for ms in row)] for name, row in zip(names, matrix, strict=True)]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([["", *names], *rows])
    assert matrix_of(read(tmp_path_factory.mktemp("sites"), text.getvalue()), names) == matrix


@pytest.mark.parametrize(
    "text",
    [
        'site,reads,writes\na,"12,000",5\nc,3,\nTotal,"12,003",5\n',
        "Writes/s;Region;Reads/s\n5,0;A;12.000\n0;b;0\n0;c;3\n",
        "site;reads;writes\na;12 000;5\nc;3;0\n",
    ],
)
def test_traffic_is_read_however_it_was_saved(tmp_path, text):
    assert read(tmp_path, PLAIN, text).traffic == {0: (12_000, 5), 2: (3, 0)}


def test_traffic_may_be_two_more_columns_of_the_matrix(tmp_path):
    sites = read(tmp_path, "site,reads,writes,a,b,c\na,95%,1,,10.5,80\nb,,,,,70.125\nc,5%,2\n")
    assert (matrix_of(sites), sites.traffic) == (MATRIX, {0: (pytest.approx(0.95), 1), 2: (0.05, 2)})


def test_a_folder_of_pings_gives_their_averages(tmp_path):
    (tmp_path / "a.dat").write_text("9/10.5/12/0.1:b\r\n\r\n79/80/99/1:c\r\n")
    (tmp_path / "b.dat").write_text("70/70.125/71/0.2:c\n")
    (tmp_path / "LICENSE").write_text("MIT")
    assert matrix_of(read_sites(tmp_path)) == MATRIX
    (tmp_path / "c.dat").write_text("\n100% packet loss\n")
    with pytest.raises(InputError, match=r"c\.dat, line 2: expected min/avg/max/mdev:SITE"):
        read_sites(tmp_path)


@pytest.mark.parametrize(
    ("matrix", "traffic", "message"),
    [
        ("", None, "expected a matrix"),
        ("0,10,80\n10,0,70\n80,70,0\n", None, "expected a matrix"),
        ("from,to,ms\na,b,10\nb,c,70\na,c,80\n", None, "expected a matrix"),
        (PLAIN.replace("80", "-80"), None, "line 2: expected a number of zero or more, got '-80'"),
        (PLAIN.replace("80", "inf"), None, "line 2: expected a number"),
        (PLAIN.replace("80", "80000"), None, "line 2: a round trip of 80,000 ms is over the limit"),
        (PLAIN.replace("80", ""), None, "no round trip between a and c"),
        (PLAIN.replace("10.5", "10,5"), None, "line 2: .* no site's name above it"),
        (PLAIN + "A,0,11,80\n", None, "line 5: a second round trip from a to b"),
        (PLAIN.replace("c", "\x1b[2J"), None, "printable"),
        (",a," + ",".join(f"s{n}" for n in range(200)) + "\na" + ",1" * 201, None, "limit of 200 sites"),
        (PLAIN, "site;reads;writes\na;1.200;5\n", "line 2: '1.200' could be 1.2 or 1200"),
        (PLAIN, "site,reads,writes\na,1,200,5\n", "line 2: this row has more cells"),
        (PLAIN, "site,reads,writes\naa,1,1\n", "line 2: .* no site named 'aa'; did you mean 'a'"),
        (PLAIN, "site,reads,writes\na,1,1\na,2,2\n", "line 3: a has a second row"),
        (PLAIN, "site,reads\na,1\n", "no column of writes"),
        (PLAIN, "site,reads,writes\na,0,0\n", "no site has any"),
        (PLAIN, "a,1,1\n", "columns site, reads and writes"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path, matrix, traffic, message):
    with pytest.raises(InputError, match=message):
        matrix_of(read(tmp_path, matrix, traffic))
