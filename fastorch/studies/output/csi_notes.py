"""Saying what a study's transmissions were made from, in its tables and figures."""

from fastorch.studies.analysis.findings import Findings, Row

_MEANINGS = {
    "perfect": "only positions come from the estimate",
    "estimate": "the whole transmission comes from the estimate",
}


def csi_note(results: Findings, rows: list[Row]) -> str:
    """Return a note on the CSI of these rows; empty if all their methods were told the truth."""
    used = [(row, kind) for row in rows if (kind := results.csi_of(row.point, row.method))]
    kinds = [kind for kind in _MEANINGS if any(found == kind for _, found in used)]
    if len(kinds) < 2:
        return "".join(f"CSI {kind}: {_MEANINGS[kind]}" for kind in kinds)
    if "csi" in results.parameters:
        axis = results.parameters.index("csi")
        if all(row.point[axis] == kind for row, kind in used):
            return "\n".join(f"CSI {kind}: {_MEANINGS[kind]}" for kind in kinds)
    estimated = [row for row, kind in used if kind == "estimate"]
    others = [row for row, kind in used if kind == "perfect"]

    def name(row: Row) -> str:
        """Name the row by its method, its point or both: the least that sets it apart."""
        point = ", ".join(f"{n} = {v}" for n, v in zip(results.parameters, row.point, strict=True))
        if all(row.method != other.method for other in others):
            return row.method
        if all(row.point != other.point for other in others):
            return point
        return f"{row.method} at {point}"

    return (
        f"CSI estimate for {'; '.join(dict.fromkeys(map(name, estimated)))}\nCSI perfect otherwise"
    )
