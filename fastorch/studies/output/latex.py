"""A study's means as a LaTeX table, which needs no package."""

import math
import re
import unicodedata

from fastorch.io.files import PathLike, check_suffix, write_bytes
from fastorch.plots.style import DOLLAR, Look
from fastorch.studies.analysis.findings import Findings
from fastorch.studies.analysis.means import Estimate
from fastorch.studies.figures import labels
from fastorch.studies.output.csi_notes import csi_note

_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a row's end, these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
    # pdfLaTeX lacks these and Greek, or may set them in a bitmap font.
    "×": r"$\times$",
    "°": r"$^\circ$",
    "±": r"$\pm$",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _letter(sign: str) -> str:
    if sign in _GREEK:
        name = unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if sign.isupper() else name.lower()}$"
    return _ESCAPES.get(sign, sign if sign.isprintable() else " ")


def escape(text: str, look: Look) -> str:
    """Escape text for LaTeX.

    Mathematics passes only if Matplotlib can set it, which rules out TeX's other commands.
    """
    look.text(text)
    parts = DOLLAR.split(text) if look.math else [text]
    for index, part in enumerate(parts):
        if index % 2:
            parts[index] = "$" + re.sub(r"(?<!\\)([%#&])", r"\\\1", part) + "$"
        else:
            plain = part.replace(r"\$", "$") if look.math else part
            parts[index] = re.sub("-(?=-)", "-{}", "".join(map(_letter, plain)))
    return "".join(parts)


def _number(value: Estimate, style: str) -> str:
    return "--" if math.isnan(value.mean) else f"${value:{style}}$".replace("±", r"\pm")


def latex_table(results: Findings, path: PathLike | None, look: Look) -> str:
    """Return a `tabular` of the means, and save it if given a `path`.

    It has a row for each point and a column for each method; without a sweep, a row per method.
    """
    rows = results.summary()
    methods = [labels.method_name(method, rows) for method in results.methods]
    width, over = len(methods), ""
    if results.parameters:
        by_point = [rows[first : first + width] for first in range(0, len(rows), width)]
        measures = [labels.measure_name(results, point_rows) for point_rows in by_point]
        mixed = len(set(measures)) > 1
        head = [*map(labels.axis_name, results.parameters), *["quantity"] * mixed, *methods]
        names = [
            [*map(labels.value_name, results.parameters, point), *[measure] * mixed]
            for point, measure in zip(results.points, measures, strict=True)
        ]
        numbers = [
            [_number(row.capacity, results.style_of(row, 2)) for row in point_rows]
            for point_rows in by_point
        ]
        measure = escape("mean" if mixed else f"mean {measures[0]}", look)
        over = "& " * len(names[0]) + rf"\multicolumn{{{width}}}{{c}}{{{measure}}} \\"
    else:
        measure, gain = labels.measure_name(results, rows), labels.gain_name(results, rows)
        head, names = ["method", f"mean {measure}", gain, "time (ms)"], [[m] for m in methods]
        numbers = [
            [
                _number(row.capacity, results.style_of(row, 2)),
                _number(row.difference, "+" + results.style_of(row, 2)),
                f"${row.seconds_per_channel * 1e3:.3f}$",
            ]
            for row in rows
        ]

    def line(texts: list[str], figures: list[str]) -> str:
        return " & ".join([*(escape(text, look) for text in texts), *figures]) + r" \\"

    lines = [
        "% Means, with half the width of their 95% confidence intervals.",
        rf"\begin{{tabular}}{{{'l' * len(names[0])}{'r' * len(numbers[0])}}}",
        r"\hline",
        *[over] * bool(over),
        line(head, []),
        r"\hline",
        *map(line, names, numbers),
        r"\hline",
        *(
            rf"\multicolumn{{{len(head)}}}{{l}}{{\footnotesize {escape(text, look)}}} \\"
            for text in csi_note(results, rows).split("\n")
            if text
        ),
        "\\end{tabular}\n",
    ]
    table = "\n".join(lines)
    if path is not None:
        check_suffix("the table", path, (".tex",))
        write_bytes(path, table.encode())
    return table
