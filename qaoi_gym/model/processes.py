"""The built-in processes of a `tracked` source, whose data goes stale when the world changes."""

from dataclasses import dataclass
from functools import lru_cache

from qaoi_gym.model.chain import MAX_STATES, Chain
from qaoi_gym.support.errors import InputError, number, whole_number


@dataclass(frozen=True)
class Process:
    """The process of a tracked source, in one of two forms.

    With `new_version`, the age is the version age, and a new version comes with that chance in each slot. With `values`
    and `stay`, it is the age of incorrect information of Maatouk and others (arXiv:1907.06604): the process keeps its
    value with the chance `stay`, and else takes any of the others.
    """

    new_version: float | None = None
    values: int | None = None
    stay: float | None = None

    def __post_init__(self) -> None:
        if self.new_version is not None and self.values is None and self.stay is None:
            vars(self)["new_version"] = number("new_version", self.new_version, high=1)
        elif self.new_version is None and self.values is not None and self.stay is not None:
            vars(self).update(values=whole_number("values", self.values, 2), stay=number("stay", self.stay, high=1))
        else:
            raise InputError("give new_version alone, as in { new_version = 0.3 }, or { values = 8, stay = 0.6 }")

    @property
    def state_count(self) -> int:
        """The states that the process adds: none, since its state is the monitor age."""
        return 0

    def chain(self, max_age: int) -> Chain:
        return _process_chain(self, whole_number("max_age, with a tracked source,", max_age, high=MAX_STATES - 1))


@lru_cache(maxsize=4096)
def _process_chain(process: Process, max_age: int) -> Chain:
    ages = range(max_age + 1)
    older = [min(age + 1, max_age) for age in ages]
    if (fresh := process.new_version) is not None:
        on_idle = [[(age, 1 - fresh), (older[age], fresh)] for age in ages]
        on_delivered = [on_idle[0]] * len(ages)
    else:
        assert process.stay is not None and process.values is not None
        stay = process.stay
        comes_back = (1 - process.stay) / (process.values - 1)
        on_delivered = [[(0, stay), (older[age], 1 - stay)] for age in ages]
        on_idle = [on_delivered[0], *([(0, comes_back), (older[age], 1 - comes_back)] for age in ages[1:])]
    return Chain(on_idle=on_idle, on_delivered=on_delivered, ages=ages)
