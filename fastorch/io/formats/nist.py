"""The NIST Q-D software's output: qdOutput.json, files such as Tx0Rx1.txt, or their folder."""

import json
import re
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from fastorch import limits
from fastorch.io.interpret import rays
from fastorch.io.interpret.carrier import FEW_PATHS, Carrier
from fastorch.io.reading.options import option
from fastorch.io.reading.source import Labelled, Source
from fastorch.io.text import content_lines, numbers_of

NAME, TITLE = "nist-qd", "NIST Q-D output"
OPTIONS = (*rays.RAY_OPTIONS, "user_array", "bs_array")

_FIELDS = ("delay", "gain", "phase", "aodel", "aodaz", "aoael", "aoaaz")
_ENDS = ("tx", "rx", "paatx", "paarx")
_TEXT_FILE = re.compile(r"Tx(\d+)Rx(\d+)\.txt", re.I)
_SEPARATORS = re.compile(r"[\s,\[\]]*")
_SETTINGS = ("enablephaseoutput", "carrierfrequency", "numberoftimedivisions")
_SUBFOLDERS = ("", "QdFiles", "Ns3/QdFiles", "Output/Ns3/QdFiles")

Steps = list[rays.Floats]
"""One link's `[quantity, path]` for each time step."""
NodeLinks = dict[tuple[int, int], dict[tuple[int, int], Steps]]
"""The links by their transmitting and receiving node, and then by the arrays at those nodes."""


def _files(folder: Path) -> list[Path]:
    for inner in (folder / name for name in _SUBFOLDERS):
        texts = [file for file in sorted(inner.glob("*")) if _TEXT_FILE.fullmatch(file.name)]
        if files := list(inner.glob("qdOutput.json")) or texts:
            return files
    return []


def recognises(source: Source) -> bool:
    if source.folder:
        return bool(_files(source.folder))
    if source.variables is not None:
        return False
    named = source.name.lower().endswith(".json") or _TEXT_FILE.fullmatch(source.name)
    return bool(named or re.search(r'"(tx|delay)"\s*:', source.text[:4096], re.I))


def read(source: Source) -> Labelled:
    options = source.options
    parts = [Source(file) for file in _files(source.folder)] if source.folder else [source]
    links: NodeLinks = {}
    others: dict[str, Any] = {}
    for part in parts:
        is_text = _TEXT_FILE.fullmatch(part.name) or re.match(r"\s*\d+\s*\n", part.text)
        try:
            links |= _text_links(part) if is_text else _json_links(part.text, others)
        except ValueError as error:
            raise ValueError(f"{part.name}, {error}" if source.folder else str(error)) from error
    if not links:
        raise ValueError("it holds no NIST Q-D links")
    source.report_unused(True, others)
    nodes = sorted({node for ends in links for node in ends})
    station = nodes[0] if options.base_station is None else options.base_station
    if station not in nodes:
        raise ValueError(
            f"base_station is {station}, but the nodes run from {nodes[0]} to {nodes[-1]}"
        )
    uplink = options.link == "uplink" if options.link else any(rx == station for _, rx in links)
    names = [node for node in nodes if node != station]
    if options.users is not None:
        names = [node for node in names if node in np.asarray(options.users)] or names
    chosen = _chosen(
        source, links, [(n, station) if uplink else (station, n) for n in names], uplink
    )
    times = max(map(len, chosen), default=1)
    settings = _settings(parts[0])
    stated = (settings or {}).get("numberoftimedivisions") or times
    if is_text and times > stated and not times % stated:
        source.warn(
            f"its {times} blocks are read as time steps, but the run had {stated:g}, so its nodes "
            "seem to have several arrays; only JSON output (outputFormat json) tells them apart"
        )
    if any(1 < len(steps) < times for steps in chosen):
        source.warn("its links differ in their number of time steps; is it complete?")
    limits.check_bytes("these links", 200 * times * len(chosen), "choose fewer users")
    empty = np.zeros((len(_FIELDS), 0))
    values = rays.stack_links([s[t] if t < len(s) else empty for t in range(times) for s in chosen])
    delay, decibels, phase, *angles = values.reshape(7, times, len(chosen), values.shape[-1])
    source.assume("each time step is a sample")
    gain, carrier = rays.from_decibels(decibels, phase), _carrier(settings)
    return rays.assemble(
        source, rays.Rays(gain, delay, angles, "deg", names, f"node {station}", uplink, carrier)
    )


def _chosen(
    source: Source, links: NodeLinks, pairs: list[tuple[int, int]], uplink: bool
) -> list[Steps]:
    """The time steps between each pair of nodes, for the chosen array at each end."""
    ends = ("user_array", "bs_array") if uplink else ("bs_array", "user_array")
    given = [getattr(source.options, end) for end in ends]
    arrays = (given[0] or 0, given[1] or 0)
    for tx, rx in pairs:
        if arrays not in links.get((tx, rx), {}):
            raise ValueError(
                f"it has no link from array {arrays[0]} of node {tx} to array {arrays[1]} of node "
                f"{rx}; is it complete? Or try the other {option('link')}"
            )
    several = [
        any(array_pair[side] for pair in pairs for array_pair in links[pair]) for side in (0, 1)
    ]
    if unchosen := [ends[side] for side in (0, 1) if several[side] and given[side] is None]:
        source.warn(
            "its nodes have several arrays (PAA), and only the first is read; choose with "
            + " and ".join(option(end, 0) for end in unchosen)
        )
    return [links[pair][arrays] for pair in pairs]


def _settings(part: Source) -> dict[str, float] | None:
    """Read the run's paraCfgCurrent.txt, from beside the file or from Input beside Output."""
    parents = list(Path(part.origin).resolve().parents)[:4]
    folders = [
        parents[0],
        *(folder.parent / "Input" for folder in parents if folder.name == "Output"),
    ]
    file = next((f for folder in folders if (f := folder / "paraCfgCurrent.txt").is_file()), None)
    if file is None:
        return None
    rows = [re.findall(r"[\w.+-]+", line.lower()) for _, line in content_lines(Source(file).text)]
    wanted = [row for row in rows if len(row) > 1 and row[0] in _SETTINGS]
    try:
        return {row[0]: float({"true": 1, "false": 0}.get(row[1], row[1])) for row in wanted}
    except ValueError as error:
        raise ValueError(f"{file} has a setting that is not a number ({error})") from error


def _carrier(settings: dict[str, float] | None) -> Carrier:
    if settings is None:
        reason = "as is usual, with no paraCfgCurrent.txt to say"
        return Carrier("missing", reason, certain=False, warn_below=FEW_PATHS)
    phased = bool(settings.get("enablephaseoutput"))
    reason = f"enablePhaseOutput is {phased:d} in paraCfgCurrent.txt"
    frequency = settings.get("carrierfrequency")
    state = "conjugate" if phased else "missing"
    return Carrier(state, reason, certain="enablephaseoutput" in settings, frequency=frequency)


def _json_links(text: str, others: dict[str, Any]) -> NodeLinks:
    """Parse JSON with one object for each link. Keys that are not read are added to `others`.

    Keys are matched without case or underscores, since sensing runs write `paaTx` for `PAA_TX`.
    """
    decoder, position = json.JSONDecoder(), 0
    links: NodeLinks = {}
    while (position := _SEPARATORS.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        begin = position
        try:
            record, position = decoder.raw_decode(text, position)
            record = {key.lower().replace("_", ""): value for key, value in record.items()}
            others |= {key: value for key, value in record.items() if key not in (*_FIELDS, *_ENDS)}
            ends = int(record["tx"]), int(record["rx"])
            arrays = int(record.get("paatx") or 0), int(record.get("paarx") or 0)
            by_step = zip(*(_steps(record[name]) for name in _FIELDS), strict=True)
            steps = [np.array(step, float).reshape(len(_FIELDS), -1) for step in by_step]
            if not all(np.isfinite(step).all() for step in steps):
                raise ValueError("a value is missing or not finite")
        except (
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
            line = getattr(error, "lineno", text.count("\n", 0, begin) + 1)
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"line {line}: not a whole NIST Q-D link ({cause})") from error
        links.setdefault(ends, {})[arrays] = steps or [np.zeros((len(_FIELDS), 0))]
    return links


def _steps(value: Any) -> list[list[Any]]:
    """A list for each time step. MATLAB's JSON drops the brackets round a single number."""
    steps = value if isinstance(value, list) else [value]
    return [step if isinstance(step, list) else [step] for step in steps]


def _text_links(part: Source) -> NodeLinks:
    """Parse a text file. A time step is a count of paths and, unless 0, a row for each quantity."""
    ends = _TEXT_FILE.fullmatch(part.name)
    if not ends:
        raise ValueError("a text file's nodes are in its name, which must be like Tx1Rx0.txt")
    lines, steps = deque(content_lines(part.text)), []
    while lines:
        number, line = lines.popleft()
        if not re.fullmatch(r"[0-9]{1,9}", line):
            raise ValueError(f"line {number}: {line[:60]!r} is not a count of paths")
        count = int(line)
        rows = [numbers_of(*lines.popleft()) for _ in _FIELDS if count and lines]
        if count and [len(row) for row in rows] != [count] * len(_FIELDS):
            raise ValueError(
                f"line {number}: 7 rows of {count} numbers must follow; is it complete?"
            )
        steps.append(np.reshape(rows, (len(_FIELDS), count)))
    if not steps:
        raise ValueError("line 1: there is no time step; is it complete?")
    return {(int(ends[1]), int(ends[2])): {(0, 0): steps}}
