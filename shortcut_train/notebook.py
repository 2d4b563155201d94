"""Tables for notebooks. Every cell is escaped, so a user's text stays text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

_MOST_ROWS = 60


def fields_html(title: str, fields: Mapping[str, object]) -> str:
    """An HTML table with a row for each field that has a value."""
    rows = (
        f"<tr>{_cell(name, 'th')}{_cell(value)}</tr>" for name, value in fields.items() if value not in (None, (), [])
    )
    return _table(title, rows)


def rows_html(title: str, rows: Sequence[Mapping[str, object]]) -> str:
    """An HTML table of `rows`. Empty columns are left out, and so is the middle of a long table."""
    columns = rows[0] if rows else ()
    names = [name for name in columns if any(row[name] is not None for row in rows)]
    half = _MOST_ROWS // 2
    hidden = len(rows) - _MOST_ROWS
    shown = [*rows[:half], *rows[-half:]] if hidden > 0 else rows
    lines = ["".join(_cell(row[name]) for name in names) for row in shown]
    if hidden > 0:
        lines.insert(half, f'<td colspan="{len(names)}" style="text-align: left">… {hidden:,} more rows …</td>')
    header = "".join(_cell(name, "th") for name in names)
    return _table(title, (f"<tr>{line}</tr>" for line in [header, *lines]))


def _table(title: str, rows: Iterable[str]) -> str:
    # These classes keep MathJax from reading a dollar sign as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>{"".join(rows)}</table>'


def _cell(value: object, tag: str = "td") -> str:
    text = _text(value)
    style = "text-align: left"
    if len(text) > 60:
        style += "; min-width: 30em"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:.7g}"
    return str(value)
