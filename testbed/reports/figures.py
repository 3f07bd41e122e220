"""Matplotlib in the reports' style. Draw inside `with style():`; nothing here touches pyplot or a display."""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

INK, MUTED, GRID = "#1f2933", "#66727f", "#e6e9ed"
WIDTH_IN = 10.0
MAX_LABEL_CHARS = 36

PALETTE = (
    *("#3b75af", "#e8893a", "#4a9e5c", "#c9474b", "#8d6bb8", "#45b0c0", "#d9b130", "#d77fb8", "#8a6552", "#7f8a96"),
    *("#a3c1e0", "#f5c294", "#a5d4a7", "#eba3a1", "#c6b4dd", "#a7dce3", "#ecdc96", "#efc3df", "#c4a99b", "#c3c9d0"),
)

_STYLE: dict[Any, Any] = {
    # A name such as "$a$" is text, never a formula.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "robinhood",
    "font.size": 9.5,
    "text.color": INK,
    "axes.edgecolor": "#c3c9d0",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "grid.color": GRID,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.8,
    "legend.frameon": False,
}


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(
    panels: int = 1, height_in: float = 3.6, columns: int = 3, share: bool = True
) -> tuple[Figure, list[Axes]]:
    """A page-wide figure of panels in rows of `height_in`, on common scales unless `share` is off."""
    columns = 2 if panels == 4 else min(panels, columns)
    rows = -(-panels // columns)
    figure = Figure(figsize=(WIDTH_IN, height_in * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).flat)
    for spare in axes[panels:]:
        spare.remove()
    return figure, axes[:panels]


def colours(names: Iterable[str]) -> dict[str, str]:
    return dict(zip(dict.fromkeys(names), cycle(PALETTE), strict=False))


def short(label: str) -> str:
    printable = "".join(char if char.isprintable() else "?" for char in label)
    return printable if len(printable) <= MAX_LABEL_CHARS else printable[: MAX_LABEL_CHARS - 1] + "…"


def legend(figure: Figure, handles: Mapping[str, Artist]) -> None:
    """One legend under all panels."""
    if handles:
        labels = [short(label) for label in handles]
        columns = max(1, min(len(labels), 130 // (max(map(len, labels)) + 10)))
        figure.legend(list(handles.values()), labels, loc="outside lower center", ncols=columns)


def log_scale(axes: Axes, axis: str = "y") -> None:
    """A logarithmic axis with plain numbers on it."""
    (axes.set_yscale if axis == "y" else axes.set_xscale)("log")
    scale = axes.yaxis if axis == "y" else axes.xaxis
    scale.set_major_locator(LogLocator(subs=(1, 2, 5)))
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    scale.set_minor_formatter(NullFormatter())


def to_svg(figure: Figure) -> str:
    """An <svg> element to embed in a page."""
    buffer = io.StringIO()
    with style():
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    document = buffer.getvalue()
    return document[document.index("<svg") :]


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG or an SVG, by the path's suffix."""
    with style():
        figure.savefig(path, dpi=110, metadata={"Date": None} if path.suffix == ".svg" else None)
