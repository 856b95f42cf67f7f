"""Links what a docstring or a page names in passing: `ft.solve`, `Problem` and docs/formats.md."""

import re

from mkdocs.utils import get_relative_url

# A bare word such as `rates` is more often a field or an argument than the function.
NAME = re.compile(r"<code>(?:(?:ft|fastorch)\.([\w.]+)|([A-Z][a-z][\w.]*|[a-z]+_\w+))</code>")
PAGE = re.compile(r"\bdocs/(\w+)\.md\b")
TEXT = re.compile(r"(<(a|pre|h\d|autoref)\b.*?</\2>)|(?:[^<]|<(?!(?:a|pre|h\d|autoref)\b))+", re.S)
"""What is to be left alone, or the text up to it."""


def on_page_content(content, page, files, **_):
    def to_name(match):
        return (
            f'<autoref identifier="fastorch.{match[1] or match[2]}" optional>{match[0]}</autoref>'
        )

    def to_page(match):
        other = files.get_file_from_path(f"{match[1]}.md")
        if other is None:
            raise ValueError(f"{page.file.src_uri} names {match[0]}, which does not exist")
        return f'<a href="{get_relative_url(other.url, page.url)}">{match[0]}</a>'

    return TEXT.sub(lambda own: own[1] or PAGE.sub(to_page, NAME.sub(to_name, own[0])), content)
