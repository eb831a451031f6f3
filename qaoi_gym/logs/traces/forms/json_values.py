"""The values of a JSON text, one at a time: those of its array, or those that follow each other.

`json` parses each value. pandas and Arrow take an array only whole, if at all, and so cannot limit the size of a
record.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.support.errors import InputError, TooLargeError

MAX_RECORD_CHARACTERS = 10_000_000
MAX_DEPTH = 32
_OPEN_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+\\?')  # the decoder points to the start of one that is never closed
_BETWEEN = re.compile(r"[\s,]*")


def json_values(text: str, path: Path) -> Iterator[object]:
    """Yield each value. The decoder sees only a window of the text, which bounds the memory of one record."""
    decoder = json.JSONDecoder()
    position = len(text[:1000]) - len(text[:1000].lstrip())
    end = len(text.rstrip())
    if text[position] == "[":
        if text[end - 1] != "]":
            raise InputError(f"{path} is a JSON array that is cut short; close it with ], or copy it again")
        position += 1
        end -= 1
    start = 0
    window = ""
    while (position := _BETWEEN.match(text, position).end()) < end:  # type: ignore[union-attr]
        if not window or position - start > MAX_RECORD_CHARACTERS // 2:
            start = position
            window = text[position : min(end, position + 3 * MAX_RECORD_CHARACTERS // 2)]
        try:
            value, stop = decoder.raw_decode(window, position - start)
        except RecursionError:
            raise TooLargeError(f"{path} is nested over the limit of {MAX_DEPTH} deep; flatten it") from None
        except json.JSONDecodeError as error:
            line = text.count("\n", 0, start + error.pos) + 1
            raise _refusal(error, path, line, is_cut=start + len(window) < end) from None
        except ValueError:
            raise TooLargeError(f"{path} has a number over Python's limit of digits; remove that record") from None
        position = start + stop
        yield value


def _refusal(error: json.JSONDecodeError, path: Path, line: int, is_cut: bool) -> InputError:
    where = f"{path}, line {line}"
    reaches_the_end = error.pos > len(error.doc) - 10 or _OPEN_STRING.fullmatch(error.doc, error.pos)
    if is_cut and reaches_the_end:
        return TooLargeError(
            f"{where}: a JSON record is over the limit of {MAX_RECORD_CHARACTERS:,} characters; "
            "write the records as an array, or one a line"
        )
    return ReadError(f"{where}: the JSON is broken ({error.msg}); correct or remove the record", line=line)
