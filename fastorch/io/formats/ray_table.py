"""Tables with one row for each ray, and an azimuth and a zenith or elevation at each end."""

from dataclasses import replace

from fastorch.io.interpret import named_rays, path_names, vocabulary
from fastorch.io.interpret.columns import Table, header_names
from fastorch.io.interpret.path_rows import gather, read_rows
from fastorch.io.interpret.phases import require_draw
from fastorch.io.reading import refusals
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "paths", "a table of rays"
OPTIONS = ("sheet", "columns", "index", *named_rays.OPTIONS)


def recognises(source: Source) -> bool:
    return named_rays.are_rays(
        source, path_names.translated(header_names(source, path_names.canonical_name))
    )


def read(source: Source) -> Labelled:
    table, spellings = read_rows(source)
    lack = refusals.lack_of_phases(table.spellings.get(name, name) for name in table.cells)
    gain = vocabulary.gain_names(spellings)
    if not gain or {*gain} - {*spellings}:
        table.one_of(("gain_db", "phase_deg"), ("gain_re", "gain_im"), ("gain",))
    if gain != ["gain"] and len(gain) == 1:
        require_draw(source, lack)  # missing phases are reported before a missing user column
    key, link = _users(source, table, not path_names.has_tracer_gain(spellings))
    wanted = [*gain, *path_names.angle_names(spellings), *vocabulary.first(spellings, "delay")]
    frequency = vocabulary.first(spellings, "frequency")
    rows = gather(table, key, wanted + frequency, {})
    numbered = all(label.isdecimal() and len(label) < 16 for label in rows.users)
    numbers = [int(label) if numbered else place for place, label in enumerate(rows.users)]
    labelled = named_rays.read_rays(
        source,
        spellings,
        rows.values,
        rows.used,
        link=link,
        frequency=next((rows.values[n] * vocabulary.in_hertz(n) for n in frequency), None),
        lack=lack,
        users=numbers,
        padded=rows.padded,
    )
    labels = dict(zip(map(str, numbers), rows.users, strict=True))
    users = labelled.users and [labels[name] for name in labelled.users]
    return replace(labelled, samples=rows.samples if users else None, users=users)


def _users(source: Source, table: Table, model_gain: bool) -> tuple[str, str | None]:
    """The column that tells users apart, and the direction of the link if the columns show it."""
    ends = [name for name in ("receiver", "transmitter") if name in table.cells]
    many = [name for name in ends if len(table.labels(name)[0]) > 1]
    source.skip(*(table.cells[name] for name in ends if name not in many))
    if "user" in table.cells or not ends:
        if "user" not in table.cells:
            source.warn("it has no column user or receiver, so all rows are one user's")
        return "user", "uplink" if model_gain and "user" in table.cells else None
    if len(many) > 1:
        raise ValueError(
            "it has several receivers and several transmitters; keep the rows of one base station"
        )
    key = (many or ends)[0]
    shown = "downlink" if key == "receiver" else "uplink"
    if source.options.link not in (None, shown) and many:
        raise ValueError(f"each {key} is a user, so it is no {source.options.link}")
    return key, shown if many or len(ends) == 1 else None
