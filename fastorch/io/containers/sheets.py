"""Excel and Parquet tables, converted to CSV text so that one reader handles every table."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

from fastorch import limits

_CELL_BYTES = 8
_EXCEL_ROWS = 2**20
_MERGE = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Write exactly one line for each row, so that messages count rows as the spreadsheet does."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(["" if cell is None else " ".join(str(cell).split()) for cell in row])
        limits.check_unpacked(text.tell())
    return text.getvalue()


def read_excel(data: bytes) -> dict[str, str]:
    """Return each sheet as CSV text, by its title."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_unpacked(sum(entry.file_size for entry in archive.infolist()))
    with warnings.catch_warnings():  # openpyxl warns of styles and extensions, which do not matter
        warnings.simplefilter("ignore", UserWarning)
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them falsely
        return {sheet.title: _as_csv(_rows(sheet)) for sheet in book.worksheets}


def _rows(sheet: Any) -> Iterable[list[Any]]:
    """Yield rows padded to the widest so far. A cell that is merged downwards fills its rows."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as xml:  # openpyxl does not report merged cells in read-only mode
        merges = [range_boundaries(span.decode()) for span in _MERGE.findall(xml.read())]
    last_rows = {(top, left - 1): bottom for left, top, _, bottom in merges}
    merged: dict[int, tuple[int, Any]] = {}
    width = 0
    for number, values in enumerate(sheet.values, 1):
        if number > _EXCEL_ROWS:
            raise ValueError(f"a row lies past the limit of {_EXCEL_ROWS:,}")
        width = max(width, len(values))
        row = [*values, *[None] * (width - len(values))] if values else []
        for column, value in enumerate(row):
            if (number, column) in last_rows:
                merged[column] = last_rows[number, column], value
            elif column in merged and merged[column][0] >= number:
                row[column] = merged[column][1]
        yield row


def read_parquet(data: bytes) -> str:
    """Return the table as CSV text, with the column names in its first line."""
    try:
        from pyarrow import BufferReader, parquet
    except ImportError as error:
        raise ImportError(
            "reading Parquet needs pyarrow: pip install pyarrow (the extra `parquet`)"
        ) from error

    file = parquet.ParquetFile(BufferReader(data), pre_buffer=False)
    metadata = file.metadata
    limits.check_unpacked(_CELL_BYTES * metadata.num_rows * metadata.num_columns)
    limits.check_unpacked(
        sum(metadata.row_group(g).total_byte_size for g in range(metadata.num_row_groups))
    )

    def rows() -> Iterable[Iterable[Any]]:
        yield file.schema_arrow.names
        for batch in file.iter_batches(1024, use_threads=False):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)

    return _as_csv(rows())
