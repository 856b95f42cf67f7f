"""Writing a figure."""

from matplotlib.figure import Figure

from fastorch.io.files import PathLike, atomic_write, check_suffix

SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg")


def literal(text: str) -> str:
    """A user's label, so that Matplotlib shows it as typed and not as mathematics."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> None:
    suffix = check_suffix("the plot", path, SUFFIXES)
    with atomic_write(path) as file:
        figure.savefig(file, format=suffix[1:], dpi=150)
