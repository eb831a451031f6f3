"""The parameters of one scheduling problem, and their TOML form."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qaoi_gym.model import slot_limits, toml_files
from qaoi_gym.model.actions import ActionLayout
from qaoi_gym.model.arms import AT_WILL, RANDOM_ARRIVAL
from qaoi_gym.model.budgets import Budget, check_uses, list_budgets
from qaoi_gym.model.changes import sources_with_key, split_changes
from qaoi_gym.model.keys import Default, Table, as_table, keys_of, known_keys
from qaoi_gym.model.levels import amount, read_limits, signed_amount
from qaoi_gym.model.source import Source, state_number
from qaoi_gym.model.states import StateLayout
from qaoi_gym.support.errors import InputError, number, unknown, whole_number
from qaoi_gym.support.storage import FORMAT_VERSION, PathLike, check_version, write_text
from qaoi_gym.support.text import read_text

PRESETS = (
    *("default", "tight", "lossy", "small", "crowd-10", "crowd-40"),
    *("polled", "fading", "harvest", "deadline", "crowd-mixed", "crowd-40x4"),
    *("versions", "incorrect", "delayed", "crowd-polled"),
    *("hard-three", "hard-tracked", "hard-delays", "hard-poller", "hard-deadlines", "hard-batteries"),
    *("hard-dashboard", "power", "arms-relay", "arms-packets", "arms-power", "arms-conveyor", "arms-lock"),
)
MAX_SOURCES = 10_000  # with each `count` expanded
MAX_AGE = 1_000_000  # a float32 observation still tells neighbouring ages apart
_SOURCE_KEYS = keys_of(Source)
# The letter's budgets. The solvers warn where one binds in a problem that is not the letter's.
_TRANSMISSION_BUDGET = Default(0.5)
_SAMPLING_BUDGET = Default(0.3)


@dataclass(frozen=True)
class Scenario:
    """One scheduling problem: the sources, the budgets and the discount. `docs/model.md` has the details.

    Args:
        sources: `Source`s, or the tables of a scenario file. A table's `count` is expanded, so `scenario.sources` has
            one entry for each source.
        max_age: The cap on every age.
        discount: The weight of each slot relative to the one before, above 0 and below 1.
        transmission_budget: The allowed mean of transmissions in a slot.
        sampling_budget: The allowed mean of samples in a slot.
        channels: The most sources that can send in one slot.
        slot_seconds: The length of a slot, for logs, reports and exported schedules.
        resources: The allowed mean use of each further resource in a slot, such as `{"energy": 0.5}`. A negative use
            under a negative budget means "at least".
        exactly: Whether every channel is used in every slot.
        capacities: The most that one slot may use of each of some resources, such as `{"effort": 2}`.

    Raises:
        InputError: If a value is out of range, or does not fit a source.
        TooLargeError: If there are too many sources or channels, or `max_age` is too high.
    """

    sources: Sequence[Source] = (Source(RANDOM_ARRIVAL), Source(AT_WILL))
    max_age: int = 20
    discount: float = 0.99999
    transmission_budget: float = _TRANSMISSION_BUDGET
    sampling_budget: float = _SAMPLING_BUDGET
    channels: int = 1
    slot_seconds: float | None = None
    resources: Mapping[str, float] | None = None
    exactly: bool = False
    capacities: Mapping[str, float] | None = None

    if TYPE_CHECKING:
        # The constructor also takes a source as a table of a scenario file.
        def __init__(
            self,
            sources: Sequence[Source | Table] = ...,
            max_age: int = ...,
            discount: float = ...,
            transmission_budget: float = ...,
            sampling_budget: float = ...,
            channels: int = ...,
            slot_seconds: float | None = ...,
            resources: Mapping[str, float] | None = ...,
            exactly: bool = ...,
            capacities: Mapping[str, float] | None = ...,
        ) -> None: ...

    def __post_init__(self) -> None:
        if self.discount == 1:
            raise InputError(
                "discount is 1, but the long-run problem has several recurrent classes, so this LP does not solve it; "
                "use 0.99999, which comes very close to the long-run average"
            )
        if self.discount == 0:
            raise InputError("discount is 0; use a number between 0 and 1, such as 0.99999")
        channels = whole_number("channels", self.channels, high=MAX_SOURCES)
        vars(self).update(
            sources=_expand(self.sources),
            max_age=whole_number("max_age", self.max_age, high=MAX_AGE),
            discount=number("discount", self.discount, high=1),
            channels=channels,
            slot_seconds=None if self.slot_seconds is None else number("slot_seconds", self.slot_seconds, 1e-9),
            resources=read_limits("resources", self.resources, signed_amount),
            capacities=read_limits("capacities", self.capacities, amount),
        )
        for key in ("transmission_budget", "sampling_budget"):
            if not isinstance(getattr(self, key), Default):
                vars(self)[key] = number(key, getattr(self, key), high=channels)
        check_uses(self.sources, self.resource_budgets)
        self._check_slot_limits()
        self._check_ages()

    def _check_slot_limits(self) -> None:
        if not isinstance(self.exactly, bool | np.bool_):
            raise InputError(f"exactly is {self.exactly!r}; use true or false. The number of actions is channels")
        vars(self)["exactly"] = bool(self.exactly)
        if self.exactly:
            slot_limits.check_exactly(self.sources, self.channels, self.transmission_budget, bool(self.capacities))
        if self.capacities:
            slot_limits.check_capacities(self.sources, self.capacities)
        if not self.has_ages:
            slot_limits.check_resting(self.sources, bool(self.capacities))

    def _check_ages(self) -> None:
        for index, source in enumerate(self.sources):
            if source.arrivals is not None and source.arrivals.length > self.max_age + 1:
                raise InputError(
                    f"source {index + 1}: arrivals looks {source.arrivals.length - 1} slots back, but a buffer "
                    f"age stops at max_age {self.max_age}; raise max_age or shorten the law"
                )
            if (process := source.chain("process")) is not None and max(process.ages or ()) > self.max_age:
                raise InputError(
                    f"source {index + 1}: process: ages go up to {max(process.ages or ())}, past max_age "
                    f"{self.max_age}; raise max_age"
                )
            if source.deadline is not None and source.deadline >= self.max_age:
                raise InputError(
                    f"source {index + 1}: deadline is {source.deadline}, but no age exceeds max_age {self.max_age}, "
                    "so no query could be late; raise max_age"
                )

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys_of(self)}

    @property
    def resource_budgets(self) -> dict[str, float]:
        """The allowed mean of each resource: `resources`, then any other with a capacity. A capacity also caps it."""
        budgets = dict(self.resources or {})
        for name, capacity in (self.capacities or {}).items():
            budgets[name] = min(budgets.get(name, capacity), capacity)
        return budgets

    @cached_property
    def budget_list(self) -> tuple[Budget, ...]:
        """Transmissions, samples, the `resources`, then source by source any `duty_cycle` and `late_share`."""
        return list_budgets(self.sources, (self.transmission_budget, self.sampling_budget), self.resource_budgets)

    @cached_property
    def budgets(self) -> tuple[float, ...]:
        """Each budget's limit, in the order of every cost vector. `cost_names` names them."""
        return tuple(budget.limit for budget in self.budget_list)

    @property
    def cost_names(self) -> tuple[str, ...]:
        """The name of each entry of a cost vector."""
        return tuple(budget.name for budget in self.budget_list)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a state's columns: `query`, `buffer_age`, `monitor_age`, then what the laws add."""
        return self.state_layout.columns

    @cached_property
    def state_layout(self) -> StateLayout:
        """The shape and the ranges of states, and their conversion to and from observations."""
        return StateLayout(self.sources, self.max_age)

    @cached_property
    def action_layout(self) -> ActionLayout:
        """What each action does, and the joint actions of several channels."""
        return ActionLayout(
            self.sources, self.channels, self.state_layout, self.budget_list, self.exactly, self.capacities
        )

    @property
    def is_base_model(self) -> bool:
        """Whether the scenario keeps to the letter's model."""
        has_further_keys = self.channels > 1 or self.resources or self.capacities or self.exactly
        return not has_further_keys and all(source.is_base_model for source in self.sources)

    is_letters = is_base_model

    @cached_property
    def has_ages(self) -> bool:
        """Whether the objective is QAoI alone. With a custom source it is any cost."""
        return all(source.moves is None for source in self.sources)

    @property
    def objective_name(self) -> str:
        """The objective's name in tables: "QAoI", or "cost" with a custom source."""
        return "QAoI" if self.has_ages else "cost"

    @cached_property
    def least_cost(self) -> float:
        """A lower bound on the cost of any slot. It is 0 unless a custom source has a negative cost."""
        return sum(tables.least_cost for source in self.sources if (tables := source.arm.tables))

    @property
    def stand_ins(self) -> dict[Source, Source]:
        """Always empty, since the solvers put no source in another's place. Programs for release 0.4 may read it."""
        return {}

    def require_ages(self, what: str) -> None:
        """Check that every source has ages.

        Args:
            what: The name of the policy or report that needs them, for the message.

        Raises:
            InputError: If a source is custom.
        """
        if not self.has_ages:
            number = next(
                source_number for source_number, source in enumerate(self.sources, 1) if source.moves is not None
            )
            raise InputError(f"{what} needs ages, and source {number} is custom, so it has none; use another one")

    @property
    def special_limits(self) -> tuple[str, ...]:
        """The names of its limits that some policies cannot keep: all but the channels and upper bounds on average."""
        sources = set(self.sources)
        levels = [level.uses for source in sources for level in source.levels or ()]
        tables = [own for source in sources if source.moves is not None and (own := source.arm.tables)]
        uses = [*levels, *(source.sample_uses for source in sources), *(own.uses for own in tables)]
        amounts = [*self.resource_budgets.values(), *(np.min(used) for own in uses for used in (own or {}).values())]
        found = {
            "exactly": self.exactly,
            "capacities": bool(self.capacities),
            "a negative use or budget": min(amounts, default=0) < 0,
            "a source that may not rest": not all(own.can_always_rest for own in tables),
        }
        return tuple(name for name, is_there in found.items() if is_there)

    def refuse_special_limits(self, what: str) -> None:
        """Check that the scenario has no `special_limits`.

        Args:
            what: The name of the policy or tool that cannot take them, for the message.

        Raises:
            InputError: If it has any.
        """
        if self.special_limits:
            raise InputError(
                f"{what} cannot take {' or '.join(self.special_limits)}; use optimal, index, truncated, random or "
                "ppo-lagrangian"
            )

    def state(self, *names: object) -> np.ndarray:
        """Make the state in which each custom source is in the state of that name.

        Any other source has ages of 0, no query unless its law says so, and each law at its likeliest start.

        Args:
            *names: For each custom source, one of its `state_names`, a state of its step function, or a state's number
                if it has no names.

        Returns:
            A batch of one state, integers (1, sources, columns), as policies, `reset` and `exact_values` take it.

        Raises:
            InputError: If a name is unknown, or there is not one for each custom source.
        """
        layout = self.state_layout
        custom = [index for index, source in enumerate(self.sources) if source.moves is not None]
        if len(names) != len(custom):
            raise InputError(f"state got {len(names)} name(s) for {len(custom)} custom source(s); give one for each")
        states = np.zeros((1, *layout.shape), dtype=np.int32)
        for law, chains in layout.chains.items():
            states[0, :, layout.column_of[law]] = [np.argmax(chain.start) if chain else 0 for chain in chains]
        for index, name in zip(custom, names, strict=True):
            states[0, index, layout.column_of["process"]] = state_number(self.sources[index], name, index)
        return layout.fill_in(states)

    @property
    def num_sources(self) -> int:
        """The number of sources, with each `count` expanded."""
        return len(self.sources)

    @property
    def num_actions(self) -> int:
        """The number of actions of one channel."""
        return self.action_layout.count

    @property
    def action_names(self) -> tuple[str, ...]:
        """A name for each action, with sources numbered from 1."""
        arms = [source.arm for source in self.sources]
        return "idle", *(
            arm.name(action, source_number) for source_number, arm in enumerate(arms, 1) for action in arm.actions
        )

    def replace(self, **changes: Any) -> Self:
        """Make a copy with other values.

        A source's key, such as `success_prob` or `link.stay_good`, is set on every source that has it. One that none
        has, and a whole law, is set on every source that can take it. `sources.2.weight` is set on source 2 alone.
        `resources.energy` sets one resource's budget, `capacities.energy` its capacity, and `count` the length of every
        run of identical sources. Under `exactly`, the transmission budget follows `channels`.

        Args:
            **changes: The new values, by the keys above or the scenario's own.

        Returns:
            The new scenario.

        Raises:
            InputError: If a key is unknown or fits no source, or a value is invalid.
        """
        top, by_source = split_changes(changes, (*keys_of(Scenario), "count"))
        sources = _expand(top.pop("sources", self.sources))
        for key in [key for key in top if "." in key]:
            table, _, name = key.partition(".")
            limits = dict(top.get(table, getattr(self, table)) or {})
            if name not in limits and name not in self.resource_budgets:
                raise InputError(f"{key} names no resource of this scenario; set {table} as a whole to add one")
            top[table] = limits | {name: top.pop(key)}
        if top.get("exactly", self.exactly) and "channels" in top:
            top.setdefault("transmission_budget", top["channels"])
        if "count" in top:
            count = whole_number("count", top.pop("count"), high=MAX_SOURCES)
            sources = _expand([source for source, _ in itertools.groupby(sources) for _ in range(count)])
        own: list[dict[str, Any]] = [{} for _ in sources]
        for (source_number, key), value in by_source.items():
            for index in sources_with_key(sources, source_number, key):
                own[index][key] = value
        changed = []
        made: dict[tuple, Source] = {}  # copies of a source that change alike stay one object
        for source, values in zip(sources, own, strict=True):
            change = source, *((key, id(value)) for key, value in values.items())
            if change not in made:
                made[change] = source.replace(**values) if values else source
            changed.append(made[change])
        return dataclasses.replace(self, sources=changed, **top)

    @classmethod
    def plain_age(cls, sources: Sequence[Source | Mapping[str, Any]], **keys: Any) -> Self:
        """Make a scenario for ordinary age of information, in which every source is queried in every slot.

        Args:
            sources: `Source`s or their tables, with no queries of their own.
            **keys: The scenario's other fields. Both budgets are slack unless they are given.

        Returns:
            The scenario.

        Raises:
            InputError: If a source has queries of its own.
        """
        asked = []
        for source in _expand(sources):
            if source.moves is not None:
                asked.append(source)
                continue
            if source.queries is not None or source.flag_chances not in ((1, 1), Source(AT_WILL).flag_chances):
                raise InputError("plain_age queries every source in every slot; leave the sources' queries out")
            asked.append(source.replace(query_stay_on=1, query_stay_off=0))
        return cls.custom(asked, **keys)

    @classmethod
    def custom(cls, sources: Sequence[Source | Mapping[str, Any]], **keys: Any) -> Self:
        """Make a scenario of your own sources, without the letter's budgets of 0.5 transmissions and 0.3 samples.

        Args:
            sources: `Source`s or their tables.
            **keys: The scenario's other fields. Both of those budgets are `channels` unless they are given.

        Returns:
            The scenario.
        """
        channels = keys.get("channels", 1)
        return cls(sources, **{"transmission_budget": channels, "sampling_budget": channels} | keys)

    @classmethod
    def load(cls, name: "ScenarioLike") -> "Scenario":
        """Load a preset or a scenario file.

        Args:
            name: A preset's name, the path of a TOML file, such a file's content as a dict, or a `Scenario`.

        Returns:
            The scenario. A `Scenario` is returned as it is.

        Raises:
            InputError: If there is no such preset or file, or its content is invalid.
        """
        if isinstance(name, Scenario):
            return name
        if isinstance(name, Mapping):
            return cls.from_dict(name)
        if not isinstance(name, str) and not hasattr(name, "__fspath__"):
            raise InputError(f"scenario is {name!r}; give a Scenario, a preset's name or the path of a TOML file")
        if name in PRESETS:
            text = files("qaoi_gym").joinpath("presets", f"{name}.toml").read_text("utf-8")
        elif Path(name).exists() or Path(name).suffix or len(Path(name).parts) > 1:
            text = read_text(Path(name), toml_files.MAX_FILE_BYTES)
        else:
            raise unknown("preset or scenario file", str(name), PRESETS)
        content = toml_files.parse(text, name)
        try:
            return cls.from_dict(content)
        except InputError as error:
            raise type(error)(f"{name}: {error}") from None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Build a scenario from the content of a scenario file.

        Args:
            data: The file's keys and tables, as `to_dict` gives them.

        Returns:
            The scenario.

        Raises:
            InputError: If a key is unknown or misplaced, or a value is invalid.
        """
        if not isinstance(data, Mapping):
            raise InputError(f"scenario is {data!r}; give a mapping with the keys of a scenario file")
        values = known_keys(data, (*keys_of(cls), "format_version"), _SOURCE_KEYS, "under a [[sources]] line")
        check_version("the scenario", values.pop("format_version", FORMAT_VERSION))
        return cls(values.pop("sources", ()), **values)

    def to_dict(self) -> dict[str, Any]:
        """Convert the scenario to plain dicts, lists and numbers.

        Returns:
            The content of its scenario file, with runs of identical sources merged.
        """
        tables = [as_table(source) | {"count": len(list(run))} for source, run in itertools.groupby(self.sources)]
        scalars = {key: getattr(self, key) for key in keys_of(self)[1:] if getattr(self, key) is not None}
        scalars |= {key: dict(table) for key, table in scalars.items() if isinstance(table, Mapping)}
        # A sweep knows its cells by this content, so a scenario that uses neither key keeps its own.
        if self.channels == 1:
            del scalars["channels"]
        if not self.exactly:
            del scalars["exactly"]
        return {"format_version": FORMAT_VERSION, **scalars, "sources": tables}

    def save(self, path: PathLike) -> None:
        """Write the scenario as a TOML file, atomically.

        Args:
            path: The file to write.

        Raises:
            TooLargeError: If the file would be too large to load again.
        """
        write_text(path, toml_files.to_text(self.to_dict()))


ScenarioLike = Scenario | PathLike | Mapping[str, Any]


def _expand(entries: object) -> tuple[Source, ...]:
    """The sources one by one, from `Source`s and from tables with a `count`."""
    if not isinstance(entries, Sequence) or isinstance(entries, str) or not entries:
        raise InputError('sources must list at least one source; add a [[sources]] table with kind = "at_will"')
    sources: list[Source] = []
    distinct: dict[Source, Source] = {}  # equal sources become one object, and so share their tables
    for index, entry in enumerate(entries):
        try:
            source, count = (entry, 1) if isinstance(entry, Source) else _read_source(entry)
        except InputError as error:
            raise type(error)(f"sources[{index}]: {error}") from None
        whole_number("the number of sources", len(sources) + count, high=MAX_SOURCES)
        sources += [distinct.setdefault(source, source)] * count
    return tuple(sources)


def _read_source(table: object) -> tuple[Source, int]:
    if not isinstance(table, Mapping):
        raise InputError(f"{table!r} is not a source; give a table with a kind")
    values = known_keys(table, (*_SOURCE_KEYS, "count"), keys_of(Scenario), "above the first [[sources]] line")
    if "kind" not in values:
        raise InputError('kind is missing; add kind = "random_arrival", "at_will", "tracked" or "custom"')
    count = whole_number("count", values.pop("count", 1), high=MAX_SOURCES)
    return Source(**values), count


def env_id(preset: str) -> str:
    """The Gymnasium id of a preset, such as QAoI-Crowd10-v0."""
    return f"QAoI-{''.join(map(str.capitalize, preset.split('-')))}-v0"
