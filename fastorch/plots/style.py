"""How a figure looks: on a screen, or in one column of a paper."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from fastorch.errors import check_choice, check_integer
from fastorch.plots.picture import Picture

COLUMN_INCHES = 3.5
"""The width of a column in IEEE's two-column papers."""
DOLLAR = re.compile(r"(?<!\\)\$")
"""The pattern of an unescaped dollar sign, which opens or closes mathematics."""

# IEEE's checks reject Matplotlib's default Type 3 fonts; 42 is TrueType.
_ALWAYS = {
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "pdf.use14corefonts": False,
    "text.usetex": False,
    "text.parse_math": True,
}
_STYLES: dict[str, dict[Any, Any]] = {
    "default": _ALWAYS,
    "column": _ALWAYS
    | {
        "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times, and part of Matplotlib
        "mathtext.fontset": "stix",
        "font.size": 8,
        "axes.linewidth": 0.6,
        "grid.linewidth": 0.4,
        "lines.markersize": 4,
        "lines.markeredgewidth": 0.7,
        "savefig.bbox": "standard",
    },
}
_MARKERS = "os^vDPX<>*hp"
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DARK = ("#000000", "#005A8C", "#B34700", "#00704F", "#8E3B6B", "#7A5C00", "#555555")
"""The colours of the column style, which stay visible when printed in grey."""
_DASHES = (
    "-",
    "--",
    "-.",
    (0, (5, 1, 1, 1, 1, 1)),
    (0, (9, 2)),
    (0, (2, 2)),
    (0, (9, 2, 3, 2)),
    (0, (2, 1, 2, 4)),
)


def literal(text: str) -> str:
    """Escape a user's label, so that Matplotlib shows it as typed and not as mathematics."""
    return text.replace("$", r"\$")


class StyledFigure(Picture):
    """A figure that applies its `look` whenever it is saved, since Matplotlib picks fonts then."""

    look: "Look"

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", self.look.dpi)
        with self.look.applied():
            super().savefig(*arguments, **options)


@dataclass(frozen=True)
class Look:
    """A figure's style, its resolution, and how its labels are read."""

    style: str = "default"
    dpi: int = 150
    """The resolution of raster files, and of the images inside vector files."""
    math: bool = False
    """Whether labels hold mathematics between dollar signs."""

    def __post_init__(self) -> None:
        check_choice("style", self.style, _STYLES)
        check_integer("dpi", self.dpi, 30, 1200)
        if not isinstance(self.math, bool):
            raise ValueError(f"math must be true or false, not {self.math!r}")

    @property
    def column(self) -> bool:
        """Whether the figure is for one column of a paper."""
        return self.style == "column"

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Apply the style's Matplotlib settings within the context."""
        with rc_context(_STYLES[self.style]):
            yield

    def figure(self, size: tuple[float, float], column_height: float, title: str) -> Figure:
        """Return an empty figure of `size` inches, or in a column, `column_height` inches high.

        Make and fill it within `applied`. In a column, the title is left to the caption.
        """
        figure = StyledFigure(
            figsize=(COLUMN_INCHES, column_height) if self.column else size, layout="constrained"
        )
        figure.look = self
        if not self.column:
            figure.suptitle(title, fontsize="medium")
        return figure

    def settle(self, figure: Figure) -> None:
        """Freeze a finished figure's layout. With a layout engine, each save would draw twice."""
        for text in figure.findobj(Text):
            # From Matplotlib 3.11, a ligature such as the "fi" embeds a PDF's font a second time.
            if hasattr(text, "set_fontfeatures"):
                text.set_fontfeatures(["-liga"])
        engine = figure.get_layout_engine()
        with self.applied():
            if engine:
                engine.execute(figure)
        with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
            figure.set_layout_engine(None)

    def text(self, label: str) -> str:
        """Return a user's label for Matplotlib: escaped, or with `math`, checked."""
        if not self.math:
            return literal(label)
        for line in label.split("\n"):
            try:
                if DOLLAR.search(line):
                    MathTextParser("path").parse(line)
            except ValueError as error:
                raise ValueError(
                    f"the mathematics in {label!r} cannot be set; close each $, write \\$ for a "
                    f"dollar, or turn math off: {str(error).strip().splitlines()[-1]}"
                ) from error
        return label

    def curve(self, index: int) -> dict[str, Any]:
        """Return Matplotlib's keywords for a curve. Markers and dashes tell it apart in grey."""
        colours = _DARK if self.column else _COLOURS
        return {
            "color": colours[index % len(colours)],
            "marker": _MARKERS[index % len(_MARKERS)],
            "linestyle": _DASHES[index % len(_DASHES)],
            "markerfacecolor": "none",
            "linewidth": 0.9 if self.column else 1.2,
        }

    def legend(
        self, figure: Figure, handles: list[Any], labels: list[str], beside: bool = False
    ) -> None:
        """Add a legend below the panels, or `beside` them unless the figure is a column."""
        if not labels:
            return
        longest, beside = max(map(len, labels)), beside and not self.column
        each = 0.5 + 0.048 * longest if self.column else 0.7 + 0.07 * longest
        columns = 1 if beside else max(1, min(5, int(figure.get_figwidth() / each)))
        if self.column:  # so that a long legend does not squeeze the panels
            figure.set_figheight(figure.get_figheight() + 0.16 * -(-len(labels) // columns))
        figure.legend(
            handles,
            labels,
            loc="outside right center" if beside else "outside lower center",
            ncols=columns,
            fontsize="medium" if self.column else "small",
            columnspacing=1 if self.column else 2,
            frameon=False,
            handlelength=3,
        )


PLAIN = Look()
