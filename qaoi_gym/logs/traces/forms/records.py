"""JSON: records in an array, one after another or in pages, or an object of columns.

`pandas.json_normalize` (3.1) gave other rows or fields for 53 of the 80 files in the tests. It makes one row of a whole
page, or of an object of columns, unless it is told the path. It has no column for a field in a list, such as
`rxInfo.rssi`.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from qaoi_gym.logs.traces import names
from qaoi_gym.logs.traces.forms.json_values import MAX_DEPTH, json_values
from qaoi_gym.logs.traces.forms.typed import column_of, joined
from qaoi_gym.logs.traces.table import SAMPLED_ROWS, Table, ends_in
from qaoi_gym.support.errors import InputError, TooLargeError

MAX_FIELDS = 5000
_SURVEYED = 5000  # records, whose fields are the columns
_A_BATCH = 100_000
_NESTED = "{...}"
_PAGES = re.compile(r"results?|data|items|records|rows|events|messages|uplinks|packets|logs?|hits|features|values")
_GATEWAYS = frozenset({"rxInfo", "hotspots", "rx_metadata"})

Keys = tuple[str, ...]


class JsonTable(Table):
    """A JSON file as a table. A nested field's name is its dotted path.

    If the field that tells of the packets lies in lists, each of their entries is a row, and has the fields around it
    too. Any other list stands for its first entry. `wanted` are the columns that the user named.
    """

    row_word = "record"

    def __init__(self, path: Path, text: str, wanted: Sequence[str]) -> None:
        self.path = path
        self._text = text
        self._unfolded: Keys = ()
        self._survey_all()
        if unfolded := self._row_field(wanted):
            self._unfolded = unfolded
            self._survey_all()
        if not self._samples:
            raise InputError(f"{path} is JSON with no records; give one object for each packet or event")
        super().__init__(path, [".".join(keys) or "1" for keys in self._samples])
        self._keys = list(self._samples)
        self.cut_short = {index for index, keys in enumerate(self._keys) if self._lists_around(keys)}

    def first_cells(self, index: int) -> pa.Array:
        return column_of(self._samples[self._keys[index]])

    def parse(self, indices: Sequence[int]) -> list[pa.Array]:
        records = self._records()
        paths = [self._keys[index] for index in indices]
        chunks: list[list[pa.Array]] = [[] for _ in paths]
        while rows := [[_cell(one, keys) for keys in paths] for one in itertools.islice(records, _A_BATCH)]:
            for own, cells in zip(chunks, zip(*rows, strict=True), strict=True):
                own.append(column_of(cells))
        return list(map(joined, chunks))

    def _row_field(self, wanted: Sequence[str]) -> Keys:
        """The field whose lists hold the rows, or () if the records are the rows."""
        fields = {keys: ".".join(keys) for keys, cells in self._samples.items() if cells and not _GATEWAYS & set(keys)}
        named = [keys for keys, name in fields.items() if any(ends_in(name, own) for own in wanted)]
        meanings = (names.is_counter, names.tells_outcome, names.is_time)
        tiers = [named, *([keys for keys, name in fields.items() if fits(name)] for fits in meanings)]
        found = next(filter(None, tiers), [])
        # A page has its own time, and its own word on success. A record has its own counter.
        paged = [keys for keys in found if len(keys) > 1 and keys[:1] in self._lists and _PAGES.fullmatch(keys[0])]
        is_page = paged and found is not named and found is not tiers[1]
        best = min(paged if is_page else found, key=self._lists_around, default=())
        return best if self._lists_around(best) else ()

    def _lists_around(self, keys: Keys) -> int:
        return sum(keys[:length] in self._lists for length in range(1, len(keys) + 1))

    def _survey_all(self) -> None:
        """Collect the fields of the first records, with sample values, and note which hold lists."""
        self._samples: dict[Keys, list[object]] = {}
        self._lists: set[Keys] = set()  # of several entries
        for record in itertools.islice(self._records(), _SURVEYED):
            self._survey(record, ())

    def _survey(self, value: object, keys: Keys) -> None:
        if len(keys) > MAX_DEPTH or len(self._samples) > MAX_FIELDS:
            raise TooLargeError(
                f"{self.path} is nested over {MAX_DEPTH} deep or has over {MAX_FIELDS:,} fields, which are the limits; "
                "export only the fields that matter"
            )
        if isinstance(value, list) and len(value) > 1:
            self._lists.add(keys)
        value = _first_of(value)
        if keys or not isinstance(value, dict):
            cells = self._samples.setdefault(keys, [])
            if value is not None and not isinstance(value, dict) and len(cells) < SAMPLED_ROWS:
                cells.append(value)
        if isinstance(value, dict):
            for key, inner in value.items():
                self._survey(inner, (*keys, key))

    def _records(self) -> Iterator[object]:
        values = json_values(self._text, self.path)
        first = list(itertools.islice(values, 2))
        if len(first) == 1 and isinstance(first[0], dict):
            first = _rows_of(first[0])
        records = itertools.chain(first, values)
        return (row for record in records for row in _unfold(record, self._unfolded)) if self._unfolded else records


def _rows_of(whole: dict) -> list:
    """The records of a file that is one object: its only list, or a table in one of pandas' forms."""
    lists = {key: inner for key, inner in whole.items() if isinstance(inner, list) and inner}
    rows = lists.get("data", lists.get("values", [None]))
    if "columns" in lists and all(isinstance(row, list) for row in rows):
        return [dict(zip(map(str, lists["columns"]), row, strict=False)) for row in rows]
    if whole and all(isinstance(inner, dict) and inner and all(map(str.isdigit, inner)) for inner in whole.values()):
        return [{key: inner.get(number) for key, inner in whole.items()} for number in next(iter(whole.values()))]
    if len(lists) == 1 and not _GATEWAYS & whole.keys():
        [(key, entries)] = lists.items()
        if isinstance(entries[0], dict) or not (
            names.is_counter(key) or names.tells_outcome(key) or names.is_time(key)
        ):
            return entries
    return [whole]


def _unfold(value: object, keys: Keys) -> Iterator[object]:
    """Yield a copy of `value` for each entry of the lists along `keys`.

    Lists of one length that lie side by side are columns.
    """
    if isinstance(value, list):
        for entry in value:
            yield from _unfold(entry, keys)
    elif not isinstance(value, dict) or keys[0] not in value:
        yield value
    elif len(keys) > 1:
        yield from (value | {keys[0]: inner} for inner in _unfold(value[keys[0]], keys[1:]))
    elif isinstance(cells := value[keys[0]], list):
        columns = [key for key, own in value.items() if isinstance(own, list) and len(own) == len(cells)]
        yield from (value | {key: value[key][row] for key in columns} for row in range(len(cells)))
    else:
        yield value


def _first_of(value: object) -> object:
    while isinstance(value, list):
        value = value[0] if value else {}
    return value


def _cell(value: object, keys: Keys) -> object:
    for key in keys:
        if type(value) is not dict and type(value := _first_of(value)) is not dict:
            return None
        value = value.get(key)
    value = _first_of(value)
    return _NESTED if isinstance(value, dict) else value
