"""The parts of a self-contained HTML page. Every plain string is escaped; only `Html` passes as it is."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources

from matplotlib.figure import Figure

from testbed.reports.figures import to_svg

# The page loads nothing and runs nothing, whatever names its data holds.
_CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Html(str):
    """Markup that is safe already."""


def element(tag: str, *children: str, **attributes: str) -> Html:
    """`element("p", text, class_="note")`."""
    opening = "".join(f' {name.rstrip("_")}="{escape(value)}"' for name, value in attributes.items())
    inside = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{tag}{opening}>{inside}</{tag}>")


def page(title: str, subtitle: str, parts: Iterable[str]) -> str:
    css = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    header = element("header", element("p", "RobinHood", class_="brand"), element("h1", title), paragraph(subtitle))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">'
        f"{element('title', title)}<style>{css}</style></head><body>{element('main', header, *parts)}</body></html>\n"
    )


def section(title: str, *parts: str) -> Html:
    return element("section", element("h2", title), *parts)


def paragraph(*text: str) -> Html:
    return element("p", *text)


def verdict(text: str) -> Html:
    """The one sentence that a reader in a hurry should take away."""
    return element("p", text, class_="verdict")


def warning(text: str) -> Html:
    return element("p", text, class_="warning")


def code(text: str) -> Html:
    return element("pre", text)


def figure(drawing: Figure, caption: str = "") -> Html:
    return element("figure", element("figcaption", caption), Html(to_svg(drawing)))


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """The first column names the row; the others are figures, set to the right."""
    heading = element("thead", element("tr", *(element("th", cell) for cell in head)))
    body = element("tbody", *(element("tr", *(element("td", cell) for cell in row)) for row in rows))
    return element("div", element("table", heading, body), class_="scroll")


def facts(values: Mapping[str, str]) -> Html:
    return element(
        "dl", *(part for name, value in values.items() for part in (element("dt", name), element("dd", value)))
    )
