"""A scenario file's text: reading it safely, however it is written, and writing it."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from qaoi_gym.support.errors import InputError, TooLargeError

MAX_FILE_BYTES = 100_000_000
_MAX_DEPTH = 16  # a chain's moves, the deepest part of a scenario, lie at 7
# The four forms of a string, and a comment, in which a quote starts no string.
_TEXT = re.compile(
    r"""("{3}(?:[^"\\]|\\[\s\S]|"(?!""))*+"{3,5}|'{3}[\s\S]*?'{3,5}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|\#.*)"""
)
_LONG_KEY = re.compile(rf"(?:\.[^.,=\n]*){{{_MAX_DEPTH}}}")  # parsing one takes memory by the square of its length
_TOO_DEEP = f"its lists or tables are nested over {_MAX_DEPTH} deep; compare it with an example in docs/model.md"
_LONG_NUMBER = "a whole number in it has hundreds of digits; use a smaller one"


def parse(text: str, name: object) -> dict[str, Any]:
    """Parse a scenario file, in whatever case its keys are written. Errors call the file `name`."""
    # `[[Sources]]` must join `[[sources]]` in file order, and `True` is no TOML. Text in quotes keeps its case.
    parts = _TEXT.split(text)
    parts[::2] = [part.lower().replace("\u00a0", " ") for part in parts[::2]]
    plain_text = "".join(parts)
    if _LONG_KEY.search("".join(parts[::2])):
        raise InputError(f"{name}: {_TOO_DEEP}")
    try:
        content = tomllib.loads(plain_text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))  # only to quote the line: the error has no field for it
        shown = " in " + repr(text.split("\n")[int(line[1]) - 1].strip()[:80]) if line else ""
        raise InputError(
            f"{name} is not valid TOML: {error}{shown}; write each line as key = value, "
            'with a decimal point in numbers and straight quotes around "text"'
        ) from None
    except RecursionError:
        raise InputError(f"{name}: {_TOO_DEEP}") from None
    except ValueError:  # Python's limit on the digits of an integer
        raise InputError(f"{name}: {_LONG_NUMBER}") from None
    _check_values(content, name)
    return content


def _check_values(content: dict[str, Any], name: object) -> None:
    """Refuse huge numbers and deep nesting, which could not even be shown in a later error message."""
    level: list[Any] = [content]
    for _ in range(_MAX_DEPTH):
        if any(isinstance(value, int) and abs(value) >= 10**300 for value in level):
            raise InputError(f"{name}: {_LONG_NUMBER}")
        nested = (
            value.values() if isinstance(value, dict) else value for value in level if isinstance(value, dict | list)
        )
        level = [inner for values in nested for inner in values]
    if level:
        raise InputError(f"{name}: {_TOO_DEEP}")


def to_text(content: Mapping[str, Any]) -> str:
    """The content as TOML. A text that would be too large to load again is refused."""
    text = tomli_w.dumps(content, indent=1)
    if len(text) > MAX_FILE_BYTES:
        raise TooLargeError(
            f"the scenario's file would have {len(text):,} bytes, and the limit is {MAX_FILE_BYTES:,}; give its laws "
            "fewer states, or keep the code that builds it"
        )
    return text
