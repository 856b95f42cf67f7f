"""Short HTML tables for notebooks. All content is escaped, so it is shown as plain text."""

from collections.abc import Callable, Iterable, Sequence
from html import escape

_LONGEST_CELL, _LONGEST_LINE = 80, 300
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
"""CSS classes that stop Jupyter from typesetting what a label has between dollar signs."""


def shortened(text: str, limit: int = _LONGEST_CELL) -> str:
    """Cut `text` to at most `limit` characters, ending in an ellipsis if it was longer."""
    return text if len(text) <= limit else f"{text[: limit - 1]}…"


def html_table(
    caption: str,
    heads: Sequence[str],
    count: int,
    row: Callable[[int], Sequence[str]],
    limit: int,
    notes: Iterable[str] = (),
) -> str:
    """Return a table of `count` rows, where `row(n)` gives the cells of row `n`.

    With more than `limit` rows, only the first and last `limit // 2` are computed and shown.
    """
    if count <= limit:
        body = [_row("td", row(n)) for n in range(count)]
    else:
        body = [_row("td", row(n)) for n in (*range(limit // 2), *range(count - limit // 2, count))]
        gap = f"… {count - len(body):,} more …"
        body.insert(
            limit // 2, f'<tr><td colspan="{len(heads)}" style="text-align:center">{gap}</td></tr>'
        )
    return (
        f'<div class="{_NO_MATHEMATICS}">{_paragraph(caption)}'
        f"<table><thead>{_row('th', heads)}</thead><tbody>{''.join(body)}</tbody></table>"
        f"{''.join(map(_paragraph, notes))}</div>"
    )


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(shortened(cell))}</{tag}>' for cell in cells)}</tr>"


def _paragraph(text: str) -> str:
    return f"<p>{escape(shortened(text, _LONGEST_LINE))}</p>" if text else ""
