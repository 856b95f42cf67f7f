"""A study's results in one line of text, and as short tables for notebooks."""

from fastorch.io.html_tables import html_table, shortened
from fastorch.studies.analysis.findings import Findings
from fastorch.studies.analysis.outages import outage_rows, rates_note, read_threshold
from fastorch.studies.output.csi_notes import csi_note

_MOST_ROWS, _MOST_OUTAGES, _MOST_NAMES = 16, 8, 6


def results_text(results: Findings) -> str:
    """Return the one-line `repr` of the results."""
    points, _, draws = results.capacity.shape
    return (
        f"Results(title={shortened(results.title)!r}, parameters={_names(results.parameters)}, "
        f"points={points}, methods={_names(results.methods)}, draws={draws})"
    )


def _names(names: list[str]) -> str:
    shown = [repr(shortened(name, 40)) for name in names[:_MOST_NAMES]]
    return f"[{', '.join(shown + ['...'] * (len(names) > _MOST_NAMES))}]"


def results_html(results: Findings) -> str:
    """Return HTML tables of the means, and of the outages at the study's thresholds."""
    rows = results.summary()
    measures = [
        f"{quantity} ({unit})" if unit else quantity
        for quantity, unit in zip(results.quantities, results.units, strict=True)
    ]
    mixed, paired = len(set(measures)) > 1, len(results.methods) > 1
    faults = [name for name in ("failed", "unconverged") if any(getattr(r, name) for r in rows)]

    def cells(n: int) -> list[str]:
        row, style = rows[n], results.style_of(rows[n], 3)
        return [
            *map(str, row.point),
            row.method,
            *[measures[n // len(results.methods)]] * mixed,
            f"{row.capacity:{style}}",
            *["" if row.method == results.baseline else f"{row.difference:+{style}}"] * paired,
            f"{row.seconds_per_channel * 1e3:.3f}",
            *(f"{getattr(row, name):,}" for name in ("draws", *faults)),
        ]

    heads = [
        *results.parameters,
        "method",
        *(["quantity", "value"] if mixed else measures[:1]),
        *[f"over {results.baseline}"] * paired,
        "ms each",
        "draws",
        *faults,
    ]
    notes = ["Means with 95% intervals.", *csi_note(results, rows).splitlines()]
    notes += results.provenance.get("reading", "").splitlines()
    if len(rows) > _MOST_ROWS:
        notes[0] += " print() shows every row."
        # The rows that are left out may be the ones that went wrong.
        notes[0] += "".join(f" In all, {sum(getattr(r, n) for r in rows):,} {n}." for n in faults)
    return html_table(results.title, heads, len(rows), cells, _MOST_ROWS, notes) + _outages(results)


def _outages(results: Findings) -> str:
    if (asked := results.provenance.get("outage")) is None:
        return ""
    threshold = read_threshold(asked["threshold"], asked["threshold_on"])
    rows = [
        [*map(str, point), method, f"{level:g} {unit}", f"{share:.3g}", f"{low:.3g} to {high:.3g}"]
        for point, method, level, unit, share, low, high in outage_rows(results, threshold)
    ]
    measure = "each user's outage" if threshold.by_user else "outage"
    heads = [*results.parameters, "method", "threshold", measure, "95% interval"]
    notes = [f"Note: {note}." for note in [rates_note(results)] if note and threshold.by_user]
    return html_table("", heads, len(rows), rows.__getitem__, _MOST_OUTAGES, notes)
