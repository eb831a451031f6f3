"""How to read a log where the file itself does not say."""

import zoneinfo
from dataclasses import dataclass

from qaoi_gym.support.errors import InputError, number, unknown, whole_number

TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # in nanoseconds
DATE_ORDERS = ("dmy", "mdy")
DECIMAL_MARKS = ("point", "comma")


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_logs`. Each is a flag of `qaoi fit`, and is needed only where an error asks for it."""

    slot: float = 1.0
    """The length of a slot, in seconds."""
    success_column: str | None = None
    counter_column: str | None = None
    arrivals_column: str | None = None
    queries_column: str | None = None
    counter_bits: int | None = None
    """The width at which a frame counter wraps around."""
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    """The zone of times that have no offset, such as Europe/Paris."""
    time_column: str | None = None
    """The times of a delivery log."""
    device_column: str | None = None
    """The column that names each row's device, or "none" to take the file as one device's."""
    device: str | None = None
    """The one device to read."""
    per_device: bool = False
    """Give each device a source of its own, in the order of their names."""
    sheet: str | None = None

    def __post_init__(self) -> None:
        if number("slot", self.slot, high=1e9) < 1e-9:
            raise InputError(f"slot is {self.slot!r}; use a length in seconds of at least 1e-9")
        if self.success_column is not None and self.counter_column is not None:
            raise InputError("success_column and counter_column are both given; keep one")
        if self.device is not None and self.per_device:
            raise InputError("device and per_device are both given; keep one")
        if self.timezone is not None and self.timezone not in zoneinfo.available_timezones():
            raise InputError(f"timezone is {self.timezone!r}; use a name of the IANA database, such as Europe/Paris")
        if self.counter_bits is not None:
            whole_number("counter_bits", self.counter_bits, high=62)
        for name, known in (("time_unit", TIME_UNITS), ("date_order", DATE_ORDERS), ("decimal", DECIMAL_MARKS)):
            if getattr(self, name) not in (None, *known):
                raise unknown(name, getattr(self, name), known)
