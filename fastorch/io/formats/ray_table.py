"""Tables with one row a ray, and an azimuth and a zenith or elevation at each end."""

from dataclasses import replace

from fastorch.io.interpret import named_rays
from fastorch.io.interpret import path_names as names
from fastorch.io.interpret.columns import Table, header_names
from fastorch.io.interpret.path_rows import gather, read_rows
from fastorch.io.interpret.phases import require_draw
from fastorch.io.reading import refusals as foreign
from fastorch.io.reading.source import Labelled, Source

NAME, TITLE = "paths", "a table of rays"
OPTIONS = ("sheet", "index", *named_rays.OPTIONS)


def recognises(source: Source) -> bool:
    return named_rays.are_rays(source, names.translated(header_names(source, names.our_name)))


def read(source: Source) -> Labelled:
    table, spelt = read_rows(source)
    lack = foreign.lack_of_phases(table.spelt.get(name, name) for name in table.cells)
    gain = names.gain_names(spelt)
    if not gain or {*gain} - {*spelt}:
        table.one_of(("gain_db", "phase_deg"), ("gain_re", "gain_im"), ("gain",))
    if gain != ["gain"] and len(gain) == 1:
        require_draw(source, lack)  # which matters more than a lack of users
    key, link = _users(source, table, not names.is_tracers(spelt))
    wanted = [*gain, *names.angle_names(spelt), *names.first(spelt, "delay")]
    rows = gather(table, key, wanted + names.first(spelt, "frequency"), {})
    whole = all(label.isdecimal() and len(label) < 16 for label in rows.users)
    numbers = [int(label) if whole else place for place, label in enumerate(rows.users)]
    read = named_rays.read_rays(
        source,
        spelt,
        rows.values,
        rows.used,
        link=link,
        frequency=rows.values.get("frequency"),
        lack=lack,
        users=numbers,
        padded=rows.padded,
    )
    labels = dict(zip(map(str, numbers), rows.users, strict=True))
    users = read.users and [labels[name] for name in read.users]
    return replace(read, samples=rows.samples if users else None, users=users)


def _users(source: Source, table: Table, ours: bool) -> tuple[str, str | None]:
    """The column that tells users apart, and the direction of the link if the columns show it."""
    ends = [name for name in ("receiver", "transmitter") if name in table.cells]
    many = [name for name in ends if len(table.labels(name)[0]) > 1]
    source.use(*(table.cells[name] for name in ends if name not in many))
    if "user" in table.cells or not ends:
        if "user" not in table.cells:
            source.doubt("it has no column user or receiver, so all rows are one user's")
        return "user", "uplink" if ours and "user" in table.cells else None
    if len(many) > 1:
        raise ValueError(
            "it has several receivers and several transmitters; keep the rows of one base station"
        )
    key = (many or ends)[0]
    shown = "downlink" if key == "receiver" else "uplink"
    if source.options.link not in (None, shown) and many:
        raise ValueError(f"each {key} is a user, so it is no {source.options.link}")
    return key, shown if many or len(ends) == 1 else None
