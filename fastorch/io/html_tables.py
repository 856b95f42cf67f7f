"""Short HTML tables, in which all that is given stays text."""

from collections.abc import Callable, Iterable, Sequence
from html import escape

_LONGEST_CELL, _LONGEST_LINE = 80, 300
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
"""Or Jupyter would set what a label has between dollar signs."""


def shortened(text: str, most: int = _LONGEST_CELL) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def html_table(
    caption: str,
    heads: Sequence[str],
    count: int,
    row: Callable[[int], Sequence[str]],
    most: int,
    notes: Iterable[str] = (),
) -> str:
    """Of `count` rows. Past `most`, only the first and the last are asked for and shown."""
    if count <= most:
        body = [_line("td", row(n)) for n in range(count)]
    else:
        body = [_line("td", row(n)) for n in (*range(most // 2), *range(count - most // 2, count))]
        gap = f"… {count - len(body):,} more …"
        body.insert(
            most // 2, f'<tr><td colspan="{len(heads)}" style="text-align:center">{gap}</td></tr>'
        )
    return (
        f'<div class="{_NO_MATHEMATICS}">{_paragraph(caption)}'
        f"<table><thead>{_line('th', heads)}</thead><tbody>{''.join(body)}</tbody></table>"
        f"{''.join(map(_paragraph, notes))}</div>"
    )


def _line(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(shortened(cell))}</{tag}>' for cell in cells)}</tr>"


def _paragraph(text: str) -> str:
    return f"<p>{escape(shortened(text, _LONGEST_LINE))}</p>" if text else ""
