"""Tell a file's form from its first bytes, and open it."""

import gzip
import io
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qaoi_gym.logs.traces import damage
from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.forms.delimited import DelimitedTable
from qaoi_gym.logs.traces.forms.lines import LINE_FORMS, read_by_pattern, read_lines, with_advice
from qaoi_gym.logs.traces.forms.parquet import ParquetTable
from qaoi_gym.logs.traces.forms.ping import is_ping, read_ping
from qaoi_gym.logs.traces.forms.records import JsonTable
from qaoi_gym.logs.traces.forms.workbook import read_workbook
from qaoi_gym.logs.traces.options import ReadOptions
from qaoi_gym.logs.traces.table import Table
from qaoi_gym.model.logs import Log
from qaoi_gym.support.errors import InputError, TooLargeError
from qaoi_gym.support.text import as_text, read_bytes

MAX_FILE_BYTES = 1_000_000_000
_MOST_REPAIRS = 5  # each reads the file again, and leaves out all noise from the line at fault on
_HEAD = 20_000
_GZIP = b"\x1f\x8b"
_BINARY_FORMS = {
    b"PAR1": lambda path, raw, options: ParquetTable(path, raw),
    b"PK\x03\x04": lambda path, raw, options: read_workbook(path, raw, options.sheet),
}
_SIGN_OF_JSON = r"\s*(?:\{\s*[\"}]|\[\s*(?:[{\]]|\"[^\"\n]*\"\s*[,\]]|[\d.e+-]+\s*(?:,\s*[\d\n]|\] *\n)))"
_OTHER_FORMS = {
    rb"\x1f\x8b": "packed twice with gzip; unpack it once",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "packed with bzip2, xz, zstd, 7-Zip or RAR; unpack it",
    rb"(?s:.){257}ustar": "a tar archive; unpack it, and pass the log inside",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n": (
        "a packet capture (pcap); export fields with tshark -r FILE -T fields -E header=y -e frame.time_epoch"
    ),
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook; save it as .xlsx or CSV",
    rb"SQLite format 3": "an SQLite database; export the table as CSV",
    rb"%PDF": "a PDF document; export the data as CSV",
    rb"\x89PNG|\xff\xd8\xff": "a picture; pass the log itself",
    rb"\x89HDF|MATLAB|\x93NUMPY|ARROW1": "an HDF5, MATLAB, NumPy or Arrow file; export it as CSV or Parquet",
    rb"version https://git-lfs": "a Git LFS pointer and not the log; fetch it with git lfs pull",
}
_OTHER_TEXTS = {
    r"(?i:\s*<(?:\?xml|!doctype|html|\w+[ >]))": "HTML or XML; export the data as CSV or JSON",
    r'(?:(?:```|//|#)[^\n]*\n)+\s*[{\[]\s*["{]': "JSON under a comment or a Markdown fence; remove those lines",
}


def read_file(path: Path, role: str, options: ReadOptions, read: Callable[[Table], Log]) -> Log:
    """Open the file as a table, and `read` that."""
    raw = read_bytes(path, MAX_FILE_BYTES)
    if raw.startswith(_GZIP):
        raw = _unpacked(raw, path)
    if table_of := next((form for start, form in _BINARY_FORMS.items() if raw.startswith(start)), None):
        return read(table_of(path, raw, options))
    for sign, what in _OTHER_FORMS.items():
        if re.match(sign, raw[:_HEAD]):
            raise InputError(f"{path} is {what}")
    text = as_text(raw, options.encoding)
    del raw
    if text is None:
        raise InputError(f"{path} is not a text file; save it as UTF-8 text. {damage.ENCODING_ADVICE}")
    text, warnings = damage.without_padding(text, path)
    for _ in range(_MOST_REPAIRS):
        try:
            log = _read_text(path, text, role, options, read)
        except InputError as error:
            refusal = error
            line = error.line if isinstance(error, ReadError) else None
            if line is None or (repaired := damage.without_noisy_lines(text, path, line)) is None:
                break
            text = repaired[0]
            warnings.append(repaired[1])
        else:
            return replace(log, warnings=(*warnings, *damage.of_unreadable_bytes(text, path), *log.warnings))
    if not isinstance(refusal, TooLargeError) and not text.isascii():
        refusal.args = (f"{refusal}. {damage.ENCODING_ADVICE}",)
    raise refusal


def _read_text(path: Path, text: str, role: str, options: ReadOptions, read: Callable[[Table], Log]) -> Log:
    """Read a text log. Unless a pattern reads it, an error gets advice on `--pattern`."""
    if table := read_by_pattern(path, text, role, options.patterns):
        table.used_options.add("encoding")
        return read(table)
    try:
        found = _text_table(path, text, role, options)
        found.used_options.add("encoding")
        return read(found)
    except InputError as error:
        raise with_advice(error, text, bool(options.patterns)) from None


def _text_table(path: Path, text: str, role: str, options: ReadOptions) -> Table:
    head = text[:_HEAD]
    for sign, what in _OTHER_TEXTS.items():
        if re.match(sign, head):
            raise InputError(f"{path} is {what}")
    if is_ping(head):
        return read_ping(path, text)
    if re.match(_SIGN_OF_JSON, head):
        return JsonTable(path, text, options.named_columns(role))
    form = next((form for form in LINE_FORMS if form.fits(head)), None)
    return DelimitedTable(path, text) if form is None else read_lines(path, text, form)


def _unpacked(raw: bytes, path: Path) -> bytes:
    """The content of a gzip file. It is measured first, so one that is too large takes no memory."""
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while file.read(1 << 20):
                if file.tell() > MAX_FILE_BYTES:
                    raise TooLargeError(f"{path} unpacks to over the limit of {MAX_FILE_BYTES:,} bytes; pass a part")
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a gzip file that is damaged or cut short ({error}); copy it again") from None
