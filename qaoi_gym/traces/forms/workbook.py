"""An Excel workbook's sheet, read as the delimited text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from qaoi_gym.support.errors import InputError, TooLargeError, unknown
from qaoi_gym.traces.forms.delimited import DelimitedTable
from qaoi_gym.traces.table import Table

MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 20_000_000
_LONGEST_CELL = 200
_MAX_ROWS = 1_048_576  # Excel's own


def read_workbook(path: Path, raw: bytes, sheet: str | None) -> Table:
    import openpyxl

    try:
        _check_archive(path, zipfile.ZipFile(io.BytesIO(raw)))
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            chosen = _choose_sheet(path, book, sheet)
            text = _as_text(path, chosen)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is a damaged workbook or zip archive ({error}); save it again, or as CSV") from None
    table = DelimitedTable(path, text)
    table.row_word = "row"
    table.notes.append(f"sheet {chosen.title!r}")
    return table


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    if "xl/workbook.xml" not in archive.namelist():
        is_open_document = "content.xml" in archive.namelist()
        what = "an OpenDocument file; save it as .xlsx or CSV" if is_open_document else "a zip archive; unpack it"
        raise InputError(f"{path} is {what}")
    # zipfile gives no more of a member than its stated size.
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise TooLargeError(f"{path} unpacks to over the limit of {MAX_UNPACKED_BYTES:,} bytes; save it as CSV")


def _choose_sheet(path: Path, book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some writers state them wrongly
    if name is not None:
        if name not in sheets:
            raise InputError(f"{path}: --sheet: {unknown('sheet', name, sheets)}")
        return sheets[name]
    filled = [title for title, sheet in sheets.items() if any(map(any, sheet.iter_rows(max_row=50, values_only=True)))]
    if len(filled) > 1:
        raise InputError(f"{path} has the sheets {', '.join(map(repr, filled))}; name one with --sheet")
    return sheets[filled[0]] if filled else book.worksheets[0]


def _as_text(path: Path, sheet: Any) -> str:
    text, cells, width = io.StringIO(), 0, 2
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        width = max(width, len(row))
        if (cells := cells + width) > MAX_CELLS or number >= _MAX_ROWS or text.tell() > MAX_UNPACKED_BYTES:
            raise TooLargeError(f"{path} is over the limit of {MAX_CELLS:,} cells; save the log alone, as CSV")
        values = ["" if value is None else " ".join(str(value)[:_LONGEST_CELL].split()) for value in row]
        writer.writerow(values + [""] * (width - len(values)))
    return text.getvalue()
