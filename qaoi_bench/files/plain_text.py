"""Escape a user's text, such as a name or a path, so that no terminal, spreadsheet or typesetter interprets it."""

import re
import unicodedata

_NOT_TEXT = ("Cc", "Cs", "Zl", "Zp")  # controls, the stray bytes of a file's name, and line breaks
_IN_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"}
_IN_LATEX |= {sign: f"{{{sign}}}" for sign in "[]*"}  # at the start of a row, they would belong to the line break
_IN_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"≤": r"$\le$", "±": r"$\pm$", "×": r"$\times$"}
_IN_LATEX |= {"†": r"\dag{}", "‡": r"\ddag{}", "§": r"\S{}", "¶": r"\P{}"}


def without_controls(text: str) -> str:
    """The text on one line, with its control characters written as escapes."""
    return "".join(ascii(sign)[1:-1] if unicodedata.category(sign) in _NOT_TEXT else sign for sign in text)


def for_markdown(text: str) -> str:
    """Escape what would be read as a column, a link, HTML or emphasis. An underscore inside a word is none."""
    line = without_controls(" ".join(text.split()))
    return re.sub(r"[\\|`*~$&<>\[\]]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", line)


def for_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that starts like a formula, so that a spreadsheet does not run it."""
    cell = "\n".join(map(without_controls, text.replace("\r", " ").split("\n")))
    return f"'{cell}" if text.lstrip().startswith(("=", "+", "-", "@")) else cell


def for_plot(text: object) -> str:
    """Escape text for matplotlib, where `$` would start a formula, and a leading `_` hide a label."""
    escaped = without_controls(str(text)).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def for_latex(text: str) -> str:
    return without_controls(text).translate(str.maketrans(_IN_LATEX))
