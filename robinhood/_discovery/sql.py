"""The table that a SQL statement is about. It is never taken from a literal or a comment."""

import re
from functools import lru_cache

# Only so much of a statement is read, and only short ones are remembered.
_MAX_CHARS, _MAX_REMEMBERED_CHARS = 20_000, 4000

_NAME = r"""(?: "\w+" | `\w+` | \[\w+\] | [^\W\d]\w* )"""
_TABLE = re.compile(rf"\s+ (?: (?:ONLY|IGNORE) \s+ )? (?: {_NAME} \. )* ({_NAME}) (?= [\s,;()] | $ )", re.I | re.X)
# What dialects disagree on, such as a backslash, is `unsure` and ends the search: it might hide the start of a literal.
_TOKEN = re.compile(
    r"""(?: [^'"`()\\$\#/\-FIUDfiud]++ | "[^"\\]*+" | `[^`]*+` | '[^'\\]*+' | --[^\n]*+ | /\*(?:(?!/\*).)*?\*/
          | \$\d | /(?!\*) | - | DISTINCT\s+FROM\b | \B[FIUD] | (?!(?:FROM|INTO|UPDATE)\b)[FIUD] )*+
        (?: (?P<open>\() | (?P<close>\)) | (?P<keyword>FROM|INTO|UPDATE) | (?P<unsure>.) )""",
    re.I | re.X | re.S,
)
_starts_query = re.compile(r"\s*(?:SELECT|WITH)\b", re.I).match
# Shards and temporary tables would be without number.
_numbers = re.compile(r"\d{2,}")


def table_of(statement: object) -> str | None:
    if not isinstance(statement, str):
        return None
    return _remembered(statement) if len(statement) <= _MAX_REMEMBERED_CHARS else _find(statement)


def _find(statement: str) -> str | None:
    """The first table that is read or written. `FROM` inside a function's parentheses names none."""
    at, in_query = 0, [True]
    while (token := _TOKEN.match(statement, at, _MAX_CHARS)) and token.lastgroup != "unsure":
        at = token.end()
        if token.lastgroup == "open":
            in_query.append(bool(_starts_query(statement, at)))
        elif token.lastgroup == "close" and len(in_query) > 1:
            in_query.pop()
        elif token.lastgroup == "keyword" and in_query[-1] and (table := _TABLE.match(statement, at)):
            return _numbers.sub("#", table[1].strip('"`[]').lower())
    return None


_remembered = lru_cache(maxsize=512)(_find)
