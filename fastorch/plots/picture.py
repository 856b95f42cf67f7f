"""A figure that a notebook shows as a picture, without pyplot."""

import io
from base64 import b64encode
from importlib import import_module

from matplotlib.figure import Figure

_PIXELS_PER_INCH, _LEAST_PIXELS = 96, 500
"""A notebook's scale and least width. A column is enlarged, as screens cannot show small print."""


class Picture(Figure):
    """A figure that displays itself in a notebook as a PNG."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        drawn = io.BytesIO()
        self.savefig(drawn, format="png")
        width = max(round(_PIXELS_PER_INCH * self.get_figwidth()), _LEAST_PIXELS)
        return drawn.getvalue(), {"width": width}

    def _ipython_display_(self) -> None:
        """Display the PNG, even once pyplot is in use.

        IPython then prefers its own way of drawing a figure to `_repr_png_`. That bypasses
        `savefig`, and so would lose the style.
        """
        display = import_module("IPython.display").display  # only IPython calls this
        png, size = self._repr_png_()
        shown = {"image/png": b64encode(png).decode(), "text/plain": repr(self)}
        display(shown, metadata={"image/png": size}, raw=True)
