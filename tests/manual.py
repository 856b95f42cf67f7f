"""Run the manual's examples: `python -m tests.manual [PAGE ...]` stores their outputs and figures.

A block marked `text title="Output"` holds what the Python block before it prints. A figure that the
code saves as runs/NAME.png is stored as docs/figures/NAME.png, if the page shows that file.
"""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from pathlib import Path

from PIL import Image

from tests.helpers import ROOT
from tests.release import PAGES

EXAMPLE = re.compile(
    r'^```python\n(.*?)^```\n(?:\n```text title="Output"\n(.*?)^```)?', re.S | re.M
)
_NUMBER = re.compile(r"-?\d+\.\d*")


def printed(code, scope):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, scope)
    return output.getvalue()


def _tolerance(number):
    """1.5 units of the last decimal that is not a trailing zero, but of the second at most.

    Trailing zeros do not count, because torch pads a rounded tensor with them.
    """
    decimals = len(number.partition(".")[2].rstrip("0"))
    return 1.5 * 10 ** -min(max(decimals, 1), 2)


def agrees(shown, actual):
    """Whether two outputs are equal, apart from rounding that differs between processors."""
    if _NUMBER.sub("#", shown).split() != _NUMBER.sub("#", actual).split():
        return False
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(actual), strict=True)
    return all(abs(float(old) - float(new)) < _tolerance(old) for old, new in pairs)


def store(page):
    text, scope = page.read_text(), {}

    def with_output(match):
        output = printed(match[1], scope)
        if match[2] is None:
            return match[0]
        return f"{match[0][: match.start(2) - match.start()]}{output}```"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(with_output, text))
        for name in re.findall(r"figures/(\w+)\.png", text):
            figure = Path("runs", f"{name}.png")
            if not figure.exists() and f"examples/{name}.py" in text:
                runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()
            if figure.exists():
                picture = Image.open(figure).convert("RGB").quantize(128)
                picture.save(ROOT / "docs" / "figures" / figure.name, optimize=True)


if __name__ == "__main__":
    for page in PAGES:
        if page.name in sys.argv[1:] or not sys.argv[1:]:
            store(page)
