"""Excel and Parquet tables, as CSV text, so that one reader judges every table."""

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
    """One line a row, so that messages count rows as the spreadsheet does."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(["" if cell is None else " ".join(str(cell).split()) for cell in row])
        limits.check_unpacked(text.tell())
    return text.getvalue()


def read_excel(data: bytes) -> dict[str, str]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_unpacked(sum(entry.file_size for entry in archive.infolist()))
    with warnings.catch_warnings():  # of styles and extensions, which do not matter here
        warnings.simplefilter("ignore", UserWarning)
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them falsely
        return {sheet.title: _as_csv(_rows(sheet)) for sheet in book.worksheets}


def _rows(sheet: Any) -> Iterable[list[Any]]:
    """Rows of equal length. A cell that is merged downwards, as pandas does, fills its rows."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as xml:  # openpyxl tells of merges only if it holds the whole sheet
        merges = [range_boundaries(own.decode()) for own in _MERGE.findall(xml.read())]
    ends = {(top, left - 1): bottom for left, top, _, bottom in merges}
    held: dict[int, tuple[int, Any]] = {}
    width = 0
    for number, values in enumerate(sheet.values, 1):
        if number > _EXCEL_ROWS:
            raise ValueError(f"a row lies past the limit of {_EXCEL_ROWS:,}")
        width = max(width, len(values))
        row = [*values, *[None] * (width - len(values))] if values else []
        for column, value in enumerate(row):
            if (number, column) in ends:
                held[column] = ends[number, column], value
            elif column in held and held[column][0] >= number:
                row[column] = held[column][1]
        yield row


def read_parquet(data: bytes) -> str:
    try:
        from pyarrow import BufferReader, parquet
    except ImportError as error:
        raise ImportError(
            "reading Parquet needs pyarrow: pip install pyarrow (the extra `parquet`)"
        ) from error

    file = parquet.ParquetFile(BufferReader(data), pre_buffer=False)
    about = file.metadata
    limits.check_unpacked(_CELL_BYTES * about.num_rows * about.num_columns)
    limits.check_unpacked(
        sum(about.row_group(g).total_byte_size for g in range(about.num_row_groups))
    )

    def rows() -> Iterable[Iterable[Any]]:
        yield file.schema_arrow.names
        for batch in file.iter_batches(1024, use_threads=False):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)

    return _as_csv(rows())
