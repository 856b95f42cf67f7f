"""Turns mathematics between dollar signs into MathML, which browsers draw without a script.

Docstrings write it without backslashes, so that it reads well in `help()`: Greek letters and signs
are themselves, a run of Latin letters is a word, and a comma and a space part two statements. What
has a backslash is ordinary LaTeX.
"""

import html
import re

from latex2mathml.converter import convert

MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
SIGNS = {"Σ": r"\sum", "−": "-", "·": r"\cdot", "≤": r"\le", "≥": r"\ge", "⪰": r"\succeq"}
SIGNS |= {"∪": r"\cup", "∼": r"\sim"}


def on_page_content(content, **_):
    return MARKED.sub(lambda match: _mathml(html.unescape(match[2]), match[1] == "div"), content)


def _mathml(text, alone):
    return convert(text if "\\" in text else _latex(text), display="block" if alone else "inline")


def _latex(text):
    text = re.sub(r"[A-Za-z]{2,}", r"\\operatorname{\g<0>}", text)
    text = re.sub(r", (?![^(]*\))", r",\\qquad ", text)
    return "".join(f"{SIGNS[sign]} " if sign in SIGNS else sign for sign in text)
