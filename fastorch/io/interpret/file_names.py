"""The positions and numbers in the names of a folder's files, as in `user1_pos_12mm`."""

import re
from collections.abc import Sequence

from fastorch.io.interpret.port_names import ENDS, KEYS, canonical_name
from fastorch.io.interpret.vocabulary import quantity
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Source

Fields = dict[str, list[float]]
"""One number for each file, under the name that a table's column would have."""
Column = Sequence[re.Match[str]]
"""The same part of every file's name."""

_PART = re.compile(
    r"(?P<word>(?:bs_)?[a-z]*)[ _=]?(?P<sign>[+-]?)(?P<number>\d+(?:[.,p]\d+)?)"
    r"(?:[ _]?(?P<unit>mm|cm|m|lambda)(?![a-z]))?"
)
_STATED_NUMBER = r"([+-]?\d+(?:[.,p_]\d+)?)"
_PLACES = [prefix + axis for prefix in ENDS for axis in "xy"]
_EXAMPLE = (
    "name each file for its position, as pos_12mm.s2p or x12mm_y4mm.s2p, or as port_3.s2p; or say "
    f"what the names hold, as in {option('file_names', 'run*_{x_mm}mm')}, where an underscore may "
    "be the decimal point"
)


def parse(source: Source, names: list[str]) -> Fields:
    """Return what the files' `names` give, by the `file_names` option or else by their words."""
    stems = [re.sub(r"\.\w+(\.gz)?$", "", name.lower(), count=1) for name in names]
    pattern = source.options.file_names
    fields = (
        _by_words(source, names, stems) if pattern is None else _by_pattern(pattern, names, stems)
    )
    spans = (f"{name} from {min(n):g} to {max(n):g}" for name, n in fields.items())
    source.assume(f"the files' names give {', '.join(spans)}", shown=True)
    return fields


def _by_pattern(pattern: str, names: list[str], stems: list[str]) -> Fields:
    pieces = re.split(r"\{(.*?)\}", re.sub(r"\.(s\d+p|ts)$", "", pattern.lower()))
    wanted = [canonical_name(piece) or "" for piece in pieces[1::2]]
    kinds = [quantity(name) for name in wanted]
    if not {"x", "port"} & {*kinds} or len({*kinds} & {*KEYS, *_PLACES}) < len(kinds):
        raise ValueError(
            f"{option('file_names')} needs {{port}} or a position such as {{x_mm}}, and may have "
            f"one each of y, bs_x, bs_y, sample, user and antenna; it is {pattern!r}"
        )
    literals = (".*?".join(map(re.escape, piece.split("*"))) for piece in pieces[::2])
    expression, rows = re.compile(_STATED_NUMBER.join(literals)), []
    for name, stem in zip(names, stems, strict=True):
        if not (match := expression.fullmatch(stem)):
            raise ValueError(f"{name} does not fit {option('file_names', pattern)}")
        rows.append([_number(text) for text in match.groups()])
    return dict(zip(wanted, map(list, zip(*rows, strict=True)), strict=True))


def _number(text: str) -> float:
    return float(re.sub("[,p_]", ".", text)) + 0.0  # adding zero turns −0 into 0


def _by_words(source: Source, names: list[str], stems: list[str]) -> Fields:
    parts = [list(_PART.finditer(stem)) for stem in stems]
    forms = [[(part["word"], part["unit"]) for part in matches] for matches in parts]
    for name, form in zip(names, forms, strict=True):
        if form != forms[0]:
            raise ValueError(f"{name} is not named as {names[0]} is; move it away, or {_EXAMPLE}")
    columns = list(zip(*parts, strict=True))
    fields: Fields = {}
    unknown = []
    for before, column in zip([None, *columns], columns, strict=False):
        word, unit = column[0]["word"], column[0]["unit"]
        name, numbers = canonical_name(word) or "", _numbers(column)
        varies = len(set(numbers)) > 1
        if name in _PLACES or (varies and (unit or word in ("z", "bs_z"))):
            if not (unit or source.options.length_unit):
                raise ValueError(
                    f"{names[0]} gives a position with no unit; give {option('length_unit')}, or "
                    + _EXAMPLE
                )
            name = name if name in _PLACES else word if word in ("z", "bs_z") else "x"
            name += f"_{unit}".replace("lambda", "wavelengths") if unit else ""
            _warn_of_marks(source, name, column, before)
        elif name not in KEYS:
            unknown += [(column, before)] * varies
            continue
        if fields.setdefault(name, numbers) is not numbers:
            raise ValueError(f"{names[0]} gives {name} twice; {_EXAMPLE}")
    for prefix in ENDS:
        fields = _on_a_plane(source, fields, prefix)
    if not any(name.startswith(("port", "x")) for name in fields):
        if len(unknown) != 1:
            raise ValueError(f"{names[0]} gives no port or position; {_EXAMPLE}")
        fields["x" if source.options.length_unit else "port"] = _numbers(unknown[0][0])
        if source.options.length_unit:
            _warn_of_marks(source, "x", *unknown[0])
    return fields


def _on_a_plane(source: Source, fields: Fields, prefix: str) -> Fields:
    """Rename one end's coordinates to x and y, whichever one or two of x, y and z it has."""
    axes = [n for axis in "xyz" for n in fields if n.removeprefix(prefix).split("_")[0] == axis]
    axes = [name for name in axes if name.startswith(prefix)]
    kept = axes if len(axes) < 3 else [name for name in axes if len(set(fields[name])) > 1]
    if len(kept) > 2:
        raise ValueError(f"the names vary in {', '.join(kept)}; keep the files of one plane")
    renamed = {n: prefix + axis + n[len(prefix) + 1 :] for n, axis in zip(kept, "xy", strict=False)}
    for old, new in renamed.items():
        if old != new:
            source.assume(f"the names' {old} is taken as {new}", shown=True)
    others = {name: numbers for name, numbers in fields.items() if name not in axes}
    return others | {new: fields[old] for old, new in renamed.items()}


def _is_hyphenated(column: Column) -> bool:
    """Whether every name has a hyphen between a word and this number, as in `pos-12mm`."""
    return all(m["sign"] == "-" and m.string[: m.start("sign")][-1:].isalnum() for m in column)


def _numbers(column: Column) -> list[float]:
    signed = not _is_hyphenated(column)
    return [_number(match["sign"] * signed + match["number"]) for match in column]


def _warn_of_marks(source: Source, name: str, column: Column, before: Column | None) -> None:
    """Warn if the mark before a position is taken as a separator, but may be part of the number."""
    first = column[0]
    # Nobody writes minus zero, and only a coordinate's name is followed straight by its sign.
    is_coordinate = canonical_name(first["word"].replace("z", "x")) in _PLACES
    if _is_hyphenated(column) and is_coordinate and all(_numbers(column)):
        start, doubt = first.start("sign"), "the hyphen may be a minus sign"
    elif before and _may_be_whole_part(before, column):
        start, doubt = before[0].start("sign"), "the underscore may be a decimal point"
    else:
        return
    joined, apart = (
        f"{first.string[:at]}{{{name}}}{first.string[first.end('number') :]}"
        for at in (start, first.start("number"))
    )
    if before and start < first.start():
        apart = f"{first.string[:start]}*{apart[before[0].end() :]}"
    source.warn(
        f"{first.string} is read as {name} = {_numbers(column)[0]:g}, but {doubt}; if so, give "
        f"{option('file_names', joined)}, and if not, {apart}"
    )


def _may_be_whole_part(before: Column, column: Column) -> bool:
    """Whether two numbers that an underscore joins may be one, as in `1_5mm`."""
    first = before[0]
    joined = all(
        re.fullmatch(r"\d{1,3}_\d+", a.string[a.start("number") : b.end("number")])
        for a, b in zip(before, column, strict=True)
    )
    # A number that never changes and is written onto its word, as in `rail2`, belongs to the word.
    in_word = first["word"] and first.end("word") == first.start("number")
    is_label = in_word and len(numbers := set(_numbers(before))) == 1 and numbers != {0}
    return joined and not is_label and canonical_name(first["word"]) not in KEYS
