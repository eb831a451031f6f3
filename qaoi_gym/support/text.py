"""Read a text file in whichever encoding an editor or a spreadsheet saved it."""

import math
import re
from pathlib import Path

from qaoi_gym.support.errors import InputError, TooLargeError

# The values that we read are ASCII, and too few other letters stand among them to tell one code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252", "latin_1"]
UNREADABLE = "\ufffd"
"""What stands in a text for bytes that its encoding does not have."""
_PADDING = re.compile(rb"\0{8}(?:\0{4})*|\xff{8}(?:\xff{4})*")  # what a power cut leaves, in whole letters of any width


def read_text(path: Path, max_bytes: int) -> str:
    """Return the file's text with plain newlines, refusing a file above `max_bytes` before reading it."""
    text = as_text(read_bytes(path, max_bytes))
    if text is None or "\0" in text or UNREADABLE in text:
        raise InputError(f"{path} is not a text file, or is cut short; save it as UTF-8 text")
    return text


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


def as_text(raw: bytes, encoding: str | None = None) -> str | None:
    """The text with plain newlines, in this encoding or in the one that charset-normalizer finds, if it finds one.

    chardet was tried too, and takes short UTF-16 files with no mark for the other byte order, or for no text.
    """
    import charset_normalizer

    if encoding is None:
        # With no threshold, a log full of colour codes or noise is still a text.
        options = {"cp_isolation": _ENCODINGS, "threshold": math.inf, "preemptive_behaviour": False}
        found = charset_normalizer.from_bytes(_PADDING.sub(b"", raw), **options).best()  # type: ignore[arg-type]
        if found is None:
            return None
        encoding = found.encoding
    text = raw.decode(encoding, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
