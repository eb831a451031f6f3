"""Read a text file in whichever encoding an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from qaoi_gym.support.errors import InputError, TooLargeError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """Return the file's text with plain newlines, refusing a file above `max_bytes` before reading it."""
    return as_text(read_bytes(path, max_bytes), path)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        size = path.stat().st_size
        if size <= max_bytes:
            with path.open("rb") as file:
                raw = file.read(size or max_bytes + 1)  # a pipe reports no size
            size = len(raw)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if size > max_bytes:
        raise TooLargeError(f"{path} has {size:,} bytes; the limit is {max_bytes:,}, so pass a part of it")
    return raw


def as_text(raw: bytes, path: Path) -> str:
    try:
        text = _decode(raw)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is cut short; save it as UTF-8 text")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even_zeros = raw[0:400:2].count(0)
    odd_zeros = raw[1:400:2].count(0)
    if max(even_zeros, odd_zeros) > len(raw[:400]) / 4:
        return raw.decode("utf-16-be" if even_zeros > odd_zeros else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Every value that we read is ASCII, which all Windows code pages share, so a wrong page can only garble a name.
        return raw.decode("cp1252", errors="replace")
