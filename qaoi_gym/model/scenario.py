"""The parameters of one scheduling problem, and their TOML form."""

import dataclasses
import itertools
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any, Self

import tomli_w

from qaoi_gym.support.errors import InputError, number, unknown, whole_number
from qaoi_gym.support.storage import FORMAT_VERSION, PathLike, check_version, write_text
from qaoi_gym.support.text import read_text

RANDOM_ARRIVAL, AT_WILL = KINDS = ("random_arrival", "at_will")
PRESETS = ("default", "tight", "lossy", "small", "crowd-10", "crowd-40")
MAX_SOURCES = 10_000
MAX_AGE = 1_000_000  # a float32 observation still tells neighbouring ages apart
_MAX_FILE_BYTES = 10_000_000


def _plain(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


@dataclass(frozen=True)
class Source:
    """One source: how its packets come to be, how its link behaves, and when it is queried.

    `arrival_rate` defaults to 0.6 for a `random_arrival` source. An `at_will` source has none.
    """

    kind: str
    arrival_rate: float | None = None
    success_prob: float = 0.8
    query_stay_on: float = 0.7
    query_stay_off: float = 0.4
    weight: float = 1.0

    def __post_init__(self) -> None:
        kind = _plain(self.kind)
        if kind not in KINDS:
            raise unknown("kind", self.kind, KINDS)
        checked: dict[str, object] = {"kind": kind, "weight": number("weight", self.weight, high=1e12)}
        if kind == RANDOM_ARRIVAL:
            rate = 0.6 if self.arrival_rate is None else self.arrival_rate
            checked["arrival_rate"] = number("arrival_rate", rate, high=1)
        elif self.arrival_rate is not None:
            raise InputError('arrival_rate has no effect on an at_will source; remove it or use kind "random_arrival"')
        for name in ("success_prob", "query_stay_on", "query_stay_off"):
            checked[name] = number(name, getattr(self, name), high=1)
        vars(self).update(checked)
        if self.query_stay_on == self.query_stay_off == 1:
            raise InputError(
                "query_stay_on and query_stay_off are both 1, which leaves the first query flag without a law; "
                "write query_stay_off = 0 for always queried, or query_stay_on = 0 for never queried"
            )

    @property
    def at_will(self) -> bool:
        return self.kind == AT_WILL

    @property
    def query_prob(self) -> float:
        """The stationary probability that the query flag is 1."""
        return (1 - self.query_stay_off) / ((1 - self.query_stay_on) + (1 - self.query_stay_off))


_SOURCE_KEYS = tuple(field.name for field in dataclasses.fields(Source))


@dataclass(frozen=True)
class Scenario:
    """Sources, budgets and discount. `sources` may be given as `Source`s or as the tables of a scenario file.

    A table's `count` is expanded, so `scenario.sources` has one entry for each source.
    """

    sources: Sequence[Source] = (Source(RANDOM_ARRIVAL), Source(AT_WILL))
    max_age: int = 20
    discount: float = 0.99999
    transmission_budget: float = 0.5
    sampling_budget: float = 0.3

    def __post_init__(self) -> None:
        if self.discount == 1:
            raise InputError(
                "discount is 1, but the long-run problem has several recurrent classes, so this LP does not solve it; "
                "use 0.99999, which comes very close to the long-run average"
            )
        if self.discount == 0:
            raise InputError("discount is 0; use a number between 0 and 1, such as 0.99999")
        vars(self).update(
            sources=_expand(self.sources),
            max_age=whole_number("max_age", self.max_age, high=MAX_AGE),
            discount=number("discount", self.discount, high=1),
            transmission_budget=number("transmission_budget", self.transmission_budget, high=1),
            sampling_budget=number("sampling_budget", self.sampling_budget, high=1),
        )

    @property
    def budgets(self) -> tuple[float, float]:
        """The transmission budget and the sampling budget, the order of every cost vector."""
        return self.transmission_budget, self.sampling_budget

    @property
    def num_sources(self) -> int:
        return len(self.sources)

    @property
    def num_actions(self) -> int:
        return 1 + sum(1 + source.at_will for source in self.sources)

    @property
    def action_names(self) -> tuple[str, ...]:
        """A name for each action, with sources numbered from 1."""
        names = ["idle"]
        for place, source in enumerate(self.sources, 1):
            names += [f"resend {place}", f"sample {place}"] if source.at_will else [f"send {place}"]
        return tuple(names)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values. A source's key, such as `success_prob`, is set on every source that has it.

        `count` sets the length of every run of identical sources.
        """
        changes = _known_keys(changes, (*_SCENARIO_KEYS, *_SOURCE_KEYS[1:], "count"))
        if "count" in changes:
            count = changes.pop("count")
            tables = dataclasses.replace(self, sources=changes.get("sources", self.sources)).to_dict()["sources"]
            changes["sources"] = [table | {"count": count} for table in tables]
        shared = {key: changes.pop(key) for key in _SOURCE_KEYS if key in changes}
        scenario = dataclasses.replace(self, **changes)
        if "arrival_rate" in shared and all(source.at_will for source in scenario.sources):
            raise InputError("arrival_rate needs a random_arrival source, and this scenario has none")
        at_will: dict[str, Any] = shared | {"arrival_rate": None}
        sources = [
            dataclasses.replace(source, **(at_will if source.at_will else shared)) for source in scenario.sources
        ]
        return dataclasses.replace(scenario, sources=sources)

    @classmethod
    def load(cls, name: "ScenarioLike") -> "Scenario":
        """Load a preset by name, or a TOML file. A `Scenario` is returned as it is."""
        if isinstance(name, Scenario):
            return name
        if isinstance(name, Mapping):
            return cls.from_dict(name)
        if not isinstance(name, str) and not hasattr(name, "__fspath__"):
            raise InputError(f"scenario is {name!r}; give a Scenario, a preset's name or the path of a TOML file")
        if name in PRESETS:
            text = resources.files("qaoi_gym").joinpath("presets", f"{name}.toml").read_text("utf-8")
        elif Path(name).exists() or Path(name).suffix or len(Path(name).parts) > 1:
            text = read_text(Path(name), _MAX_FILE_BYTES)
        else:
            raise unknown("preset or scenario file", str(name), PRESETS)
        try:
            # No key or value of a scenario depends on case, and `[[Sources]]` must join `[[sources]]` in file order.
            return cls.from_dict(tomllib.loads(text.lower().replace("\u00a0", " ")))
        except tomllib.TOMLDecodeError as error:
            line = re.search(r"line (\d+)", str(error))
            shown = " in " + repr(text.split("\n")[int(line[1]) - 1].strip()[:80]) if line else ""
            raise InputError(
                f"{name} is not valid TOML: {error}{shown}; write each line as key = value, "
                'with a decimal point in numbers and straight quotes around "text"'
            ) from None
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Build a scenario from the content of a scenario file."""
        if not isinstance(data, Mapping):
            raise InputError(f"scenario is {data!r}; give a mapping with the keys of a scenario file")
        values = _known_keys(data, (*_SCENARIO_KEYS, "format_version"), misplaced=_SOURCE_KEYS)
        check_version("the scenario", values.pop("format_version", FORMAT_VERSION))
        return cls(values.pop("sources", ()), **values)

    def to_dict(self) -> dict[str, Any]:
        """The content of this scenario's file, with runs of identical sources merged."""
        tables = [
            {key: value for key, value in vars(source).items() if value is not None} | {"count": len(list(run))}
            for source, run in itertools.groupby(self.sources)
        ]
        scalars = {key: getattr(self, key) for key in _SCENARIO_KEYS[1:]}
        return {"format_version": FORMAT_VERSION, **scalars, "sources": tables}

    def save(self, path: PathLike) -> None:
        """Write the scenario as a TOML file."""
        data = self.to_dict()
        tables = [f"\n[[sources]]\n{tomli_w.dumps(table)}" for table in data.pop("sources")]
        write_text(path, tomli_w.dumps(data) + "".join(tables))


ScenarioLike = Scenario | PathLike | Mapping[str, Any]
_SCENARIO_KEYS = tuple(field.name for field in dataclasses.fields(Scenario))


def _known_keys(table: Mapping[str, Any], known: Sequence[str], misplaced: Sequence[str] = ()) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for written, value in table.items():
        key = _plain(written)
        if key in misplaced:
            place = "above the first [[sources]] line" if key in _SCENARIO_KEYS else "under a [[sources]] line"
            raise InputError(f"{key} is in the wrong place; move it {place}")
        if key not in known:
            raise unknown("key", written, known)
        if key in values:
            raise InputError(f"{key} is given twice; keep one")
        values[key] = value
    return values


def _expand(entries: object) -> tuple[Source, ...]:
    if not isinstance(entries, Sequence) or isinstance(entries, str) or not entries:
        raise InputError('sources must list at least one source; add a [[sources]] table with kind = "at_will"')
    sources: list[Source] = []
    for place, entry in enumerate(entries):
        try:
            source, count = (entry, 1) if isinstance(entry, Source) else _read_source(entry)
        except InputError as error:
            raise type(error)(f"sources[{place}]: {error}") from None
        whole_number("the number of sources", len(sources) + count, high=MAX_SOURCES)
        sources += [source] * count
    return tuple(sources)


def _read_source(table: object) -> tuple[Source, int]:
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} is not a source; give a table with a kind")
    values = _known_keys(table, (*_SOURCE_KEYS, "count"), misplaced=_SCENARIO_KEYS)
    if "kind" not in values:
        raise InputError('kind is missing; add kind = "random_arrival" or kind = "at_will"')
    count = whole_number("count", values.pop("count", 1), high=MAX_SOURCES)
    return Source(**values), count
