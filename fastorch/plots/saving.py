"""Writing a figure."""

import io

from matplotlib.figure import Figure

from fastorch.io.files import PathLike, check_suffix, write_bytes

SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write the figure in the format that the path's suffix names."""
    suffix, drawn = check_suffix("the plot", path, SUFFIXES), io.BytesIO()
    figure.savefig(drawn, format=suffix[1:])
    write_bytes(path, drawn.getvalue())
