"""Which cells of a column mean that a packet was delivered."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qaoi_gym.logs.traces import names
from qaoi_gym.logs.traces.columns import BINARY_VALUE
from qaoi_gym.logs.traces.errors import ReadError
from qaoi_gym.logs.traces.options import ANY_VALUE, ReadOptions
from qaoi_gym.logs.traces.table import MISSING, NO, YES, Column, Table, as_text, flags, matches
from qaoi_gym.support.errors import InputError

_MOST_WORDS = 100
_WORDS_SHOWN = 6
_EMPTY = "(empty)"


def column_with(table: Table, options: ReadOptions) -> int:
    """The one column that holds the user's words for a loss, or else those for a delivery."""
    values = options.loss_words or options.success_words
    holds = _is_a_loss if options.loss_words else _is_among
    filled = [index for index in range(len(table.names)) if len(table.sample(index))]
    found = [index for index in filled if holds(_words(table.sample(index)), values).any()]
    if len(found) != 1:
        option = "--loss-values" if options.loss_words else "--success-values"
        raise ReadError(
            f"{table.path}: {option}: {'several' if found else 'none'} of the columns {table.listed(found)} "
            f"begin with {' or '.join(values)}; name one with --success-column",
            names_option=True,
        )
    return found[0]


def count_empty_cells(table: Table, index: int) -> None:
    """Give the column's empty cells a value, so that each of their rows counts as a packet."""
    table.loaded[index] = pc.fill_null(as_text(table.values(index)), _EMPTY)


def delivered(column: Column, options: ReadOptions) -> np.ndarray:
    """Whether each of the column's cells means a delivery."""
    cells = _words(column.values)
    if options.success_words:
        return _by_given_words(column, cells, options.success_words, options.loss_words)
    meanings = {word: _meaning(word) for word in pc.unique(cells).to_pylist()[:_MOST_WORDS]}
    yes, no = (
        flags(pc.is_in(cells, pa.array([word for word in meanings if meanings[word] is one], pa.string())))
        for one in (True, False)
    )
    column.require(
        yes | no,
        "is not 1/0, true/false or yes/no; correct the row, name another --success-column, or say which words mean a "
        "delivery with --success-values",
        names_option=True,
    )
    if matches(cells, BINARY_VALUE).all() and _marks_losses(column, options):
        column.notes.append("a 1 is a loss")
        return no
    return yes


def _words(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(as_text(cells), r"^([01])[.,]0+$", r"\1")


def _is_among(cells: pa.Array, words: Sequence[str]) -> np.ndarray:
    """Whether each cell is one of the words, however its accents are encoded."""
    return flags(pc.is_in(pc.utf8_normalize(cells, "NFD"), pc.utf8_normalize(pa.array(words), "NFD")))


def _is_a_loss(cells: pa.Array, words: Sequence[str]) -> np.ndarray:
    """Whether each cell is one of the words, or the same whole number in another spelling, as -1.00 is."""

    def plain(texts: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(pc.replace_substring(texts, "\u2212", "-"), r"^(-?\d+)[.,]0*$", r"\1")

    return _is_among(plain(cells), plain(pa.array(words)).to_pylist())


def _meaning(word: str) -> bool | None:
    """True if a word such as `ok` means a delivery, False if one such as `no_ack` means a loss, and else `None`."""
    if word in YES + NO:
        return word in YES
    is_loss = names.marks_losses(word) if names.tells_outcome(word) else None
    return None if is_loss is None else not is_loss


def _by_given_words(column: Column, cells: pa.Array, words: tuple[str, ...], losses: tuple[str, ...]) -> np.ndarray:
    given = [_EMPTY if word in MISSING else word for word in words]
    yes = _is_among(cells, given)
    if ANY_VALUE in words:
        yes |= flags(pc.not_equal(cells, _EMPTY))
    if losses:
        yes &= ~_is_a_loss(cells, losses)
    if ANY_VALUE in words and yes.all():
        column.warnings.append(
            f"{column.table.path}: no packet was lost, since every row has a value in {column.name!r}; if some value, "
            "such as 0 or -1, stands for a loss, give it with --loss-values"
        )
    others = Counter(cells.filter(~yes).to_pylist()).most_common(_WORDS_SHOWN + 1)
    listed = ", ".join(f"{word!r} ({count:,})" for word, count in others[:_WORDS_SHOWN])
    if len(others) > _WORDS_SHOWN:
        listed += ", ..."
    if not yes.any():
        raise column.error(
            0, f"and the other cells are none of --success-values; choose among {listed}", names_option=True
        )
    if others:
        column.loss_notes.append(f"losses are {listed}")
    column.notes += column.loss_notes or ["no other word"]
    held = pc.unique(cells)
    if unmet := [word for word in set(given) - {ANY_VALUE} if not _is_among(held, [word]).any()]:
        column.warnings.append(f"{column.table.path}: --success-values has {min(unmet)!r}, which no row holds")
    if unmet := [word for word in losses if word not in MISSING and not _is_a_loss(held, [word]).any()]:
        column.warnings.append(f"{column.table.path}: --loss-values has {min(unmet)!r}, which no row holds")
    return yes


def _marks_losses(column: Column, options: ReadOptions) -> bool:
    """Whether a 1 in this column is a loss."""
    if options.loss_column is not None:
        return True
    if (said := names.marks_losses(column.name)) is not None:
        return said
    if options.success_column is None:
        raise InputError(
            f"{column.table.path}: a 1 in {column.name!r} could be a success or a loss; name it with "
            "--success-column or --loss-column"
        )
    column.warnings.append(
        f"{column.table.path}: a 1 in {column.name!r} was taken for a success; if it is a loss, use --loss-column"
    )
    return False
