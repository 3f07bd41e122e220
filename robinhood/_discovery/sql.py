"""The tables that a SQL statement is about. They are never taken from a literal or a comment."""

import re

# Only so much of a statement is read.
_MAX_CHARS, _MAX_TOKENS, _MAX_REMEMBERED = 20_000, 200, 4096

_NAME = r"""(?: "\w+" | `\w+` | \[\w+\] | [^\W\d]\w* )"""
_TABLE = re.compile(rf"\s+ (?: (?:ONLY|IGNORE) \s+ )? (?: {_NAME} \. )* ({_NAME}) (?= [\s,;()] | $ )", re.I | re.X)
# What dialects disagree on, such as a backslash, is `unsure` and ends the search: it might hide the start of a literal.
_TOKEN = re.compile(
    r"""(?: [^'"`()\\$\#/\-\w]++ | "[^"\\]*+" | `[^`]*+` | (?<!q)'[^'\\]*+' | --[^\n]*+ | /\*(?:(?!/\*).)*?\*/
          | \$\d | /(?!\*) | - | DISTINCT\s+FROM\b | (?:FOR|KEY|DO)\s+UPDATE\b | (?!(?:FROM|INTO|JOIN|UPDATE)\b)\w++ )*+
        (?: (?P<open>\() | (?P<close>\)) | (?P<keyword>FROM|INTO|JOIN|UPDATE) | (?P<unsure>.) )""",
    re.I | re.X | re.S,
)
_has_tables = re.compile(
    r"(?:[\s(]++|--[^\n]*+|/\*.*?\*/)*+(?:SELECT|WITH|INSERT|UPDATE|DELETE|REPLACE|MERGE)\b", re.I | re.S
).match
_starts_query = re.compile(r"\s*(?:SELECT|WITH)\b", re.I).match
# No further table is looked for among values.
_values = re.compile(r"'|VALUES\b")
# Shards and temporary tables would be without number.
_numbers = re.compile(r"\d{2,}")
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)

# By the statements' hashes, so that their values are not kept.
_remembered: dict[int, str | None] = {}


def table_of(statement: object) -> str | None:
    """The first table, and after a `+` the last other one: a join or a subquery costs more than its first table."""
    if not isinstance(statement, str):
        return None
    # The complement keeps a statement apart from the shape that has the same text.
    key = ~hash(statement := statement[:_MAX_CHARS])
    if (found := _remembered.get(key, "")) == "":
        if len(_remembered) >= _MAX_REMEMBERED:
            _remembered.clear()
        before_values = statement[: statement.find("'") + 1]
        found = _remembered[key] = (before_values and _by_shape(before_values)) or _by_shape(statement)
    return found


def _by_shape(statement: str) -> str | None:
    """Statements that differ only in their digits are parsed once, unless a table's name keeps a digit."""
    shape = hash(statement.encode(errors="surrogatepass").translate(_ZEROS))
    if (found := _remembered.get(shape, "")) == "":
        tables = list(dict.fromkeys(_tables(statement))) if _has_tables(statement) else []
        found = "+".join(tables[:1] + tables[1:][-1:]) or None
        if not any(map(str.isdigit, "".join(tables))):
            _remembered[shape] = found
    return found


def _tables(statement: str) -> list[str]:
    """`FROM` inside a function's parentheses names none."""
    at, end, in_query, tables = 0, len(statement), [True], []
    for _ in range(_MAX_TOKENS):
        if not (token := _TOKEN.match(statement, at, end)) or token.lastgroup == "unsure":
            break
        at = token.end()
        if token.lastgroup == "open":
            in_query.append(bool(_starts_query(statement, at)))
        elif token.lastgroup == "close" and len(in_query) > 1:
            in_query.pop()
        elif token.lastgroup == "keyword" and in_query[-1] and (table := _TABLE.match(statement, at)):
            tables.append(_numbers.sub("#", table[1].strip('"`[]').lower()))
            if values := _values.search(statement, at, end):
                end = values.start()
    return [table for table in tables if table not in ("lateral", "set")]
