import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood._config.names import parse_name
from robinhood._discovery import names, sql
from robinhood._discovery.sql import table_of


@pytest.fixture(autouse=True)
def no_names_yet(monkeypatch):
    for table in ("_known", "_dependencies", "_tables"):
        monkeypatch.setattr(names, table, {})


@pytest.mark.parametrize(
    ("statement", "table"),
    [
        ('SELECT "a"."id", "a"."from" FROM "shop_order" WHERE "a"."id" = %s', "shop_order"),
        ("select valid_from, fromage from `shop`.`Orders` o join users u join carts", "orders+carts"),
        ("SELECT EXTRACT(year FROM born), (SELECT 1), a IS DISTINCT FROM b FROM people", "people"),
        ("SELECT COUNT(*) FROM (SELECT id FROM [dbo].[items]) AS sub", "items"),
        ("WITH t AS (SELECT * FROM events_2026_01) SELECT * FROM t", "events_#_#+t"),
        ("/* from a comment */ -- from another\nINSERT INTO log(a) VALUES (1)", "log"),
        ("UPDATE ONLY stock SET n = $1", "stock"),
        ("DELETE FROM carts;", "carts"),
        ("SELECT 'a letter from Alice' FROM letters", "letters"),
        ("SELECT 'it''s from Alice', \"sent from home\"", None),
        (r"SELECT 'it\'s from Alice'", None),
        ("SELECT $$ from Alice $$", None),
        ("SELECT 1 # from Alice", None),
        ("SELECT /* /* */ from Alice */ 1", None),
        ("SELECT * FROM 'Alice.csv'", None),
        ("SELECT 1", None),
        ("SELECT q'[it's from alice today]' FROM dual", None),
        ("SELECT * FROM a WHERE [it's] = 1 AND b = 'sent from alice today'", "a"),
        ("REVOKE ALL ON t FROM alice", None),
        ("SELECT * FROM a WHERE id IN (SELECT id FROM b) FOR UPDATE NOWAIT", "a+b"),
        ("INSERT INTO a VALUES (1) ON DUPLICATE KEY UPDATE x = 1", "a"),
        (b"SELECT * FROM bytes", None),
        ("SELECT " + "/*" * 100_000, None),
        ("SELECT " + "(" * 100_000, None),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_statement_names_its_tables(statement, table):
    assert table_of(statement) == table


@given(st.lists(st.sampled_from([" from secret ", "'", '"', "\\", "--", "/*", "*/", "(", ")", "\n", "$$", "`"])))
def test_a_value_never_becomes_a_name(parts):
    value = "".join(parts)
    standard, mysql = value.replace("'", "''"), value.replace("\\", "\\\\").replace("'", "\\'")
    for literal in (standard, mysql):
        assert table_of(f"SELECT '{literal}', '{literal}' FROM things") in ("things", None)


PARTS = [
    " FROM ",
    " JOIN ",
    "t",
    "0",
    "1",
    "27",
    "'",
    '"',
    "--",
    "/*",
    "*/",
    "\n",
    "(SELECT ",
    ")",
    " VALUES",
    "\udc80",
]


@given(st.lists(st.lists(st.sampled_from(PARTS), max_size=12), max_size=10))
def test_what_is_remembered_of_one_statement_does_not_misname_another(statements):
    for parts in statements:
        for text in ("SELECT * FROM t" + "".join(parts), "SELECT " + "".join(parts) + " FROM u"):
            for statement in (text, text.replace("1", "0"), text.replace("0", "1")):
                tables = list(dict.fromkeys(sql._tables(statement)))
                assert table_of(statement) == ("+".join(tables[:1] + tables[1:][-1:]) or None)


def test_statements_that_differ_in_their_values_are_parsed_once(monkeypatch):
    parsed, parse = [], sql._tables
    monkeypatch.setattr(sql, "_remembered", {})
    monkeypatch.setattr(sql, "_tables", lambda statement: parsed.append(statement) or parse(statement))
    found = {table_of(f"SELECT * FROM a WHERE id = {n} AND name = '{chr(n)}'") for n in range(100, 999)}
    assert (found, len(parsed)) == ({"a"}, 1)


def test_the_number_of_names_is_bounded_for_each_kind():
    hosts = {names.server_name("http", f"host{number}", 443, (443,)) for number in range(5000)}
    tables = {names.backend_name("db", "main", f"t{number}") for number in range(5000)}
    assert (len(hosts), "http:other" in hosts) == (names.MAX_DEPENDENCIES + 1, True)
    assert (len(tables), "db:main" in tables) == (names.MAX_TABLES + 1, True)
    assert names.backend_name("db", "main", "t0") == "db:main/t0"


def test_any_text_gives_a_valid_name():
    assert parse_name(names.backend_name("service", "\n\udc80é" * 99, "<b>" * 99)).isascii()
    assert names.server_name("http", "::1", 8000, (80,)) == "http:[::1]:8000"
