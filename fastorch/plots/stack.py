"""Panels stacked in one column of a paper. The figure's height follows from theirs."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

_PAGE = 9.0
"""The most inches that a figure may be high."""
_WIDTHS = {1: 2.85, 2: 1.3}
"""A panel's approximate width in inches without its labels, by the number of panels in its row."""
_CURVE_HEIGHTS = {1: 1.7, 2: 1.25}
"""The height in inches of a panel of curves, by the number of rows. With more rows it is 1."""
_LOWEST, _HIGHEST = 0.7, 2.3
_BAR = 0.08
_LETTERS_PER_INCH = 20


class Slot(NamedTuple):
    """One panel of a `Stack`."""

    axes: Any
    width: float
    height: float
    """The panel's height in inches, which is also the unit of `width`."""
    left: int | None
    """The index of the panel to its left, if any."""

    @property
    def narrow(self) -> bool:
        """Whether the panel shares its row."""
        return self.width < _WIDTHS[1]


class Stack:
    """A grid of panels, one or two to a row.

    `shapes` has each panel's height over its width, or None for curves, which take any shape.
    With `wide_last`, the last panel has a row to itself. If any has a shape, there is a `bar` for
    their colours below.
    """

    def __init__(self, figure: Figure, shapes: Sequence[float | None], wide_last: bool) -> None:
        count, coloured = len(shapes), any(shapes)
        alone = count <= 4 and sum(shape or 0 for shape in shapes) <= 1.5
        paired = 0 if alone else count - wide_last
        rows = [list(range(n, min(n + 2, paired))) for n in range(0, paired, 2)]
        rows += [[n] for n in range(paired, count)]

        def height(shape: float | None, beside: int) -> float:
            if shape is None:
                return _CURVE_HEIGHTS.get(len(rows), 1.0)
            return max(_LOWEST, min(shape * _WIDTHS[beside], _HIGHEST if alone else _WIDTHS[2]))

        heights = [max(height(shapes[n], len(row)) for n in row) for row in rows]
        self._figure, self._heights = figure, heights + [_BAR] * coloured
        grid = figure.add_gridspec(len(self._heights), 2, height_ratios=self._heights, hspace=0)
        self.slots = [
            Slot(
                figure.add_subplot(grid[r, side] if len(row) > 1 else grid[r, :]),
                _WIDTHS[len(row)],
                heights[r],
                row[0] if side else None,
            )
            for r, row in enumerate(rows)
            for side in range(len(row))
        ]
        self.bar = figure.add_subplot(grid[-1, :]) if coloured else None

    def fit(self) -> None:
        """Set the figure's height to fit its titles, labels and legends, once all are drawn."""
        figure, wanted = self._figure, sum(self._heights)
        firsts = [slot.axes for slot in self.slots if slot.left is None]
        firsts += [self.bar] if self.bar else []
        # Matplotlib leaves too little room for the labels of a panel that is drawn to scale. So
        # each fills its cell until the layout is settled, and then shrinks within it.
        aspects = {slot.axes: slot.axes.get_aspect() for slot in self.slots}
        for axes in aspects:
            axes.set_aspect("auto")
        figure.set_figheight(2 * _PAGE)  # so that nothing collapses while it is measured
        figure.draw_without_rendering()
        given = sum(axes.get_position().height for axes in firsts)
        figure.set_figheight(min(wanted + (1 - given) * 2 * _PAGE, _PAGE))
        if self.bar:
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
            for axes, aspect in aspects.items():
                axes.set_aspect(aspect)


def wrapped(text: str, inches: float) -> str:
    """Wrap plain text into lines that are about so many inches long."""
    return textwrap.fill(text, int(_LETTERS_PER_INCH * inches), break_long_words=False)
