"""The flag `--latex`."""

import itertools
from argparse import Namespace
from collections.abc import Sequence

from qaoi_bench.cli.arguments import Parser
from qaoi_bench.cli.output import note, say
from qaoi_bench.files.plain_text import for_latex
from qaoi_gym import InputError
from qaoi_gym.support.storage import check_writable, write_text

_PRINTED = "-"
Lines = Sequence[Sequence[str]]


def add_latex(parser: Parser) -> None:
    parser.add_argument(
        "--latex",
        nargs="?",
        const=_PRINTED,
        metavar="FILE",
        help="print the table as LaTeX, or write that to a .tex file",
    )


def check_latex(arguments: Namespace) -> None:
    if arguments.latex == _PRINTED and arguments.json:
        raise InputError("--latex and --json both want standard output; give --latex a file")
    if arguments.latex not in (None, _PRINTED):
        if not arguments.latex.endswith(".tex"):
            raise InputError(f"--latex is {arguments.latex}; end the file's name in .tex, or give none")
        check_writable(arguments.latex)


def show_latex(tables: Sequence[Lines], arguments: Namespace, notes: Sequence[str] = ()) -> bool:
    """Print or write the tables as LaTeX, if that was asked for, and return whether they took standard output.

    Each of the `notes` is a paragraph below its table.
    """
    parts = []
    for lines, below in itertools.zip_longest(tables, notes):
        parts.append(_tabular(lines))
        if below:
            parts.append(for_latex(below))
    text = "\n\n".join(parts)
    if arguments.latex == _PRINTED:
        say(text)
    elif arguments.latex is not None:
        write_text(arguments.latex, text + "\n")
        note(f"wrote {arguments.latex}")
    return bool(arguments.latex == _PRINTED)


def _tabular(lines: Lines) -> str:
    """A `tabular` that needs no LaTeX package."""
    header, *rows = (" & ".join(map(for_latex, line)) + r" \\" for line in lines)
    start = rf"\begin{{tabular}}{{l{'r' * (len(lines[0]) - 1)}}}"
    return "\n".join([start, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"])
