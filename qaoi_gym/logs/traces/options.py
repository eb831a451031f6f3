"""How to read a log where the file itself does not say."""

import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass

from qaoi_gym.support.errors import InputError, number, unknown, whole_number

UNIX_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # in nanoseconds
TIME_UNITS = UNIX_UNITS | {"min": 60 * 10**9, "h": 3600 * 10**9, "days": 86_400 * 10**9}
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = ("point", "comma")
GROUPS = ("time", "outcome", "counter", "device")
ANY_VALUE = "*"
_UNDECODED = r"[\ud800-\udfff]"  # what Python makes of such bytes in a command's arguments
_OF_DELIVERIES = ("success_column", "loss_column", "counter_column")


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_logs`. Each is a flag of `qaoi fit`, and is needed only where an error asks for it.

    A column is named by its header, the end of its dotted path, or its number from 1.

    Args:
        slot: The length of a slot, in seconds.
        success_column: A delivery log's column in which a 1 is a delivery.
        counter_column: A delivery log's column with the frame counters of the received packets.
        arrivals_column: An arrival log's column of times.
        queries_column: A query log's column of times.
        counter_bits: The width at which a frame counter wraps around.
        time_unit: The unit of times that are numbers: s, ms, us, ns, min, h or days.
        date_order: The order of a date's parts: dmy, mdy or ymd.
        decimal: The decimal mark: point or comma.
        timezone: The zone of times that have no offset, such as Europe/Paris.
        time_column: A delivery log's column of times.
        device_column: The column that names each row's device, or "none" to take the file as one device's.
        device: The one device to read.
        per_device: Give each device a source of its own, in the order of their names.
        sheet: The sheet of a workbook.
        loss_column: A delivery log's column in which a 1 is a loss.
        kind_column: The column that tells uplinks from other events, or "none" to take every row.
        pattern: A regular expression for the lines that count, with groups named time, outcome, counter or device. Of
            several, each log takes the first that is found in it.
        success_values: The words that mean a delivery, or "*" for any. Every other row is then a loss, an empty cell
            included.
        loss_values: The words or numbers that stand for a loss, such as a round-trip time of 0 or -1. Any other value
            is then a delivery, and an empty cell a loss.
        encoding: The encoding of text files, such as utf-8 or cp1252. By default it is detected.

    Raises:
        InputError: If a value is invalid, or two options exclude each other.
    """

    slot: float = 1.0
    success_column: str | None = None
    counter_column: str | None = None
    arrivals_column: str | None = None
    queries_column: str | None = None
    counter_bits: int | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    time_column: str | None = None
    device_column: str | None = None
    device: str | None = None
    per_device: bool = False
    sheet: str | None = None
    loss_column: str | None = None
    kind_column: str | None = None
    pattern: str | Sequence[str] | None = None
    success_values: str | Sequence[str] | None = None
    loss_values: str | float | Sequence[str | float] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if number("slot", self.slot, high=1e9) < 1e-9:
            raise InputError(f"slot is {self.slot!r}; use a length in seconds of at least 1e-9")
        for name, value in vars(self).items():
            if re.search(_UNDECODED, "".join(_texts(value))):
                raise InputError(f"{name} has letters that the system's locale cannot read; use a UTF-8 locale")
        if len(given := [name for name in _OF_DELIVERIES if getattr(self, name) is not None]) > 1:
            raise InputError(f"{given[0]} and {given[1]} are both given; keep one")
        if self.success_values is not None and (given[:1] not in ([], ["success_column"]) or not self.success_words):
            raise InputError("success_values takes words, and goes with success_column or a pattern; check both")
        if self.loss_values is not None and (given[:1] not in ([], ["success_column"]) or not self.loss_words):
            raise InputError("loss_values takes words, and goes with success_column or a pattern; check both")
        if self.loss_words and ANY_VALUE not in self.success_words:
            raise InputError("loss_values has no effect, since all but the success_values are losses; leave one out")
        try:
            b"a".decode(self.encoding if self.encoding is not None else "ascii", errors="replace")
        except (LookupError, TypeError, ValueError):
            raise InputError(f"encoding is {self.encoding!r}; use a name such as utf-8, utf-16 or cp1252") from None
        self.patterns  # noqa: B018 (a bad one is refused before any file is read)
        if self.device is not None and self.per_device:
            raise InputError("device and per_device are both given; keep one")
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise InputError(f"timezone is {self.timezone!r}; use a name of the IANA database, such as Europe/Paris")
        if self.counter_bits is not None:
            whole_number("counter_bits", self.counter_bits, high=62)
        for name, known in (("time_unit", TIME_UNITS), ("date_order", DATE_ORDERS), ("decimal", DECIMAL_MARKS)):
            if getattr(self, name) not in (None, *known):
                raise unknown(name, getattr(self, name), known)

    @property
    def success_words(self) -> tuple[str, ...]:
        """`success_values` one by one, in lower case as cells are. With `loss_values` alone, it is any value."""
        return _words(self.success_values) or ((ANY_VALUE,) if self.loss_words else ())

    @property
    def loss_words(self) -> tuple[str, ...]:
        """`loss_values` in the same way."""
        return _words(self.loss_values)

    @property
    def words_option(self) -> str:
        """The name of the option that gave the `success_words`."""
        return "loss_values" if self.success_values is None else "success_values"

    @property
    def patterns(self) -> list[re.Pattern[str]]:
        """`pattern` as a list of compiled expressions."""
        return [_compiled(text) for text in _texts(self.pattern)]

    def named_columns(self, role: str) -> list[str]:
        """Find the column that a log is to be read from.

        Args:
            role: `"deliveries"`, `"arrivals"` or `"queries"`.

        Returns:
            A list with the column's name, or an empty one if no option names it.
        """
        keys = _OF_DELIVERIES if role == "deliveries" else (f"{role}_column",)
        return [getattr(self, key) for key in keys if getattr(self, key) is not None]


def _texts(given: object) -> list[str]:
    if given is None:
        return []
    return list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]


def _words(given: object) -> tuple[str, ...]:
    return tuple(word.strip().lower() for text in _texts(given) for word in text.split(","))


def _compiled(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(re.sub(r"(?<!\\)\(\?<(?=\w+>)", "(?P<", text))  # other tools write a group without the P
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"pattern is {text!r}, which is no regular expression ({error}); correct it") from None
    for name in pattern.groupindex.keys() - GROUPS:
        raise unknown("group of the pattern", name, GROUPS)
    if not pattern.groupindex.keys() - {"device"}:
        raise InputError(f"pattern is {text!r}; name a group time, outcome or counter, as in (?P<counter>\\d+)")
    return pattern
