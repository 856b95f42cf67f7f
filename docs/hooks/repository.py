"""Puts on the site what lies outside docs/: the README, the notebooks, and every file linked to.

Pages keep the links that work in a clone, and this turns them into the site's.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
NOTEBOOKS = "examples/*.ipynb"
"""Each becomes the page NAME.ipynb.md, which mkdocs.yml must list."""
LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")


def on_files(files, config):
    listed = [ROOT / "README.md", *ROOT.glob(NOTEBOOKS)]
    waiting = [*listed, *(Path(page.abs_src_path) for page in files.documentation_pages())]
    seen = set()
    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        for address, content in _contents(path).items():
            if address.endswith(".md") and path.suffix not in LANGUAGES:
                content = _relinked(content, path, waiting)
            if known := files.get_file_from_path(address):
                if known.is_documentation_page():
                    known.content_string = content
                continue
            where = InclusionLevel.INCLUDED if path in listed else InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, address, content=content, inclusion=where))


def _address(path):
    """Where a file of the repository is on the site."""
    name = path.relative_to(ROOT).as_posix().removeprefix("docs/")
    if name == "README.md":
        return "index.md"
    return f"{name}.md" if path.suffix in (*LANGUAGES, ".ipynb") else name


def _contents(path):
    """What the site has of a file, by address. A notebook is not run, but shown as stored."""
    address = _address(path)
    if path.suffix == ".ipynb":
        named = {"unique_key": path.stem}
        text, found = MarkdownExporter().from_filename(str(path), named)
        folder = posixpath.dirname(address)
        pictures = {f"{folder}/{name}": data for name, data in found["outputs"].items()}
        download = f'\n\n<a href="{path.name}" download>Download this notebook</a>\n'
        return {address: text + download, f"{folder}/{path.name}": path.read_bytes(), **pictures}
    if path.suffix in LANGUAGES:
        title, code = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
        return {address: f"# `{title}`\n\n````{LANGUAGES[path.suffix]}\n{code}````\n"}
    return {address: path.read_text("utf-8") if path.suffix == ".md" else path.read_bytes()}


def _relinked(text, path, linked):
    """With the site's links; their files join `linked`. A dead one is left for MkDocs to refuse."""

    def moved(match):
        target = (path.parent / match[0]).resolve()
        target = target / "README.md" if target.is_dir() else target
        if not (target.is_file() and target.is_relative_to(ROOT)):
            return match[0]
        linked.append(target)
        return posixpath.relpath(_address(target), posixpath.dirname(_address(path)) or ".")

    return LINK.sub(moved, text)
