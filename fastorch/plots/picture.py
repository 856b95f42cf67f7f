"""A figure that a notebook shows as a picture, without pyplot."""

import io
from base64 import b64encode
from importlib import import_module

from matplotlib.figure import Figure

_PIXELS_AN_INCH, _LEAST_PIXELS = 96, 500
"""On a page. A paper's column is enlarged, since a screen cannot show its small print."""


class Picture(Figure):
    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        drawn = io.BytesIO()
        self.savefig(drawn, format="png")
        width = max(round(_PIXELS_AN_INCH * self.get_figwidth()), _LEAST_PIXELS)
        return drawn.getvalue(), {"width": width}

    def _ipython_display_(self) -> None:
        """Once pyplot is in use, IPython prefers its own way of drawing any figure to `_repr_png_`.
        That goes round `savefig`, and so would lose the style."""
        display = import_module("IPython.display").display  # only IPython calls this
        png, size = self._repr_png_()
        shown = {"image/png": b64encode(png).decode(), "text/plain": repr(self)}
        display(shown, metadata={"image/png": size}, raw=True)
