"""The state and the stepping of many copies of the system, which the single env and the vector env share."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.envs import step_hook, stepping
from qaoi_gym.envs.stepping import SLOT, SPENT, TOTAL_WEIGHT, Copies
from qaoi_gym.model.logs import ROLES, Logs
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.variation import Variation
from qaoi_gym.older_releases.states import ledger_of
from qaoi_gym.support.errors import InputError, TooLargeError, numbers

MAX_SOURCE_COPIES = 50_000_000  # num_envs × sources
ONE_EACH = (1.0, 1.0)
"""The default multipliers, which stand for 1 on each budget however many there are."""
_STATE_ARRAYS = ("states", "streams", "cursors", "ledger", "multipliers")


class Outcome(NamedTuple):
    """The results of one slot for every copy, in new arrays. `stepping` names the rows."""

    observations: np.ndarray
    scalars: np.ndarray  # (2, copies)
    vectors: np.ndarray  # (4, copies, budgets)
    truncated: np.ndarray


class Batch:
    """Independent copies of the system, each with a ledger of its discounted costs. The caller checks the actions."""

    variation: Variation | None = None

    def __init__(
        self, scenario: Scenario, copies: int, multipliers: ArrayLike, observation: str, logs: Logs | None = None
    ) -> None:
        if copies * scenario.num_sources > MAX_SOURCE_COPIES:
            raise TooLargeError(
                f"num_envs × sources is {copies * scenario.num_sources:,}; the limit is {MAX_SOURCE_COPIES:,}, "
                "so use a smaller num_envs"
            )
        if logs is not None and not isinstance(logs, Logs):
            raise InputError(f"logs is {logs!r}; give a qaoi_gym.Logs, such as read_logs returns")
        layout = scenario.state_layout
        budgets = len(scenario.budgets)
        self.scenario = scenario
        self.logs = logs
        self.copies = copies
        self.observation = observation
        self.space = layout.space(observation)
        self.multipliers = np.ones(budgets) if multipliers is ONE_EACH else numbers("multipliers", multipliers, budgets)
        self.states = np.zeros((len(layout.columns), scenario.num_sources, copies), dtype=np.int32)
        self.streams = np.zeros(copies, dtype=np.uint64)
        self.cursors = np.zeros((copies, 0 if logs is None else len(ROLES) * scenario.num_sources), dtype=np.int64)
        self.ledger = np.zeros((SPENT + budgets, copies))
        self._units = (np.ones(layout.shape) if observation == "discrete" else layout.units).astype(np.float32)
        events = np.zeros((scenario.num_sources, copies), dtype=np.int8)
        law_tables = LawTables.if_needed(scenario, logs)
        held = Copies(self.states, self.streams, self.cursors, self.ledger, self.multipliers, events, self._units)
        self._fields = tuple(Basics.of(scenario)), law_tables and tuple(law_tables), tuple(held)
        self._observation_form = (copies, layout.largest.size), self.space.dtype
        has_masks = law_tables is not None and law_tables.laws["has_masks"].any()
        self._settles_first = scenario.action_layout.has_limits or (has_masks and scenario.channels > 1)
        self._vector_shape = len(stepping.VECTORS), copies, budgets

    @classmethod
    def like(cls, other: "Batch", scenario: Scenario) -> Self:
        """A new batch on `scenario`, with the same copies, kind of observation and multipliers as `other`."""
        same_budgets = len(other.multipliers) == len(scenario.budgets)
        return cls(scenario, other.copies, other.multipliers if same_budgets else ONE_EACH, other.observation)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")} | {"spent_from": SPENT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        observation = "normalized" if state["space"].dtype == np.float32 else "discrete"
        Batch.__init__(self, state["scenario"], len(state["streams"]), state["multipliers"], observation, state["logs"])
        self.load_state_dict(state)
        vars(self).update({name: state[name] for name in state.keys() - vars(self).keys() if name[0] != "_"})

    def scenario_of(self, copy: int) -> Scenario:
        return self.scenario

    @property
    def limits(self) -> ArrayLike:
        """The budgets, of all copies or of each."""
        return self.scenario.budgets

    def set_multipliers(self, multipliers: ArrayLike) -> None:
        self.multipliers[:] = numbers("multipliers", multipliers, len(self.multipliers))

    def seed(self, chosen: np.ndarray, streams: np.ndarray) -> None:
        """Give the chosen copies new streams, and rewind their logs to evenly spread starting points."""
        self.streams[chosen] = streams[chosen]
        if self.logs is not None:
            self.cursors[chosen] = (np.flatnonzero(chosen) * self.logs.slots // len(chosen))[:, None]

    def restart(self, chosen: np.ndarray) -> np.ndarray:
        """Begin a new episode in the chosen copies, and return the observations of all."""
        stepping.restart(*self._fields, chosen)
        return self.observe()

    def start_states(self, given: ArrayLike | None) -> np.ndarray | None:
        """Check the reset option `state`, and return a state for each copy, or `None` if none was given."""
        if given is None:
            return None
        states = self.scenario.state_layout.possible(given)
        if len(states) not in (1, self.copies):
            raise InputError(f"state holds {len(states)} states for {self.copies} copies; give one, or one for each")
        return np.broadcast_to(states, (self.copies, *states.shape[1:]))

    def restart_in(self, chosen: np.ndarray, states: np.ndarray | None) -> np.ndarray:
        """Restart the chosen copies, in their rows of `states` if those are given. Return all observations."""
        observations = self.restart(chosen)
        if states is None:
            return observations
        return self.show(np.where(chosen[:, None, None], states, self.states.T))

    def show(self, states: np.ndarray) -> np.ndarray:
        """Put the copies in `states`, and return their observations."""
        self.states[...] = states.T
        return self.observe()

    def observe(self) -> np.ndarray:
        observations = np.empty(*self._observation_form)
        stepping.observe(self.states, self._units, observations, 0)
        return observations

    def action_masks(self) -> np.ndarray:
        """Which actions are allowed, as (copies, channels × actions), which is how sb3-contrib reads them."""
        return np.tile(self.scenario.action_layout.masks(self.states.T), self.scenario.channels)

    def step(self, actions: np.ndarray, slot_limit: float = np.inf, stop_prob: float = 0.0) -> Outcome:
        """Play one slot of actions (copies, channels).

        A copy is truncated once it has played `slot_limit` slots, and otherwise with the probability `stop_prob`.
        """
        outcome = self._play(actions, slot_limit, stop_prob)
        if step_hook.after_step is not None:
            step_hook.after_step(self, outcome, self.copies)
        return outcome

    def _play(self, actions: np.ndarray, slot_limit: float, stop_prob: float) -> Outcome:
        observations = np.empty(*self._observation_form)
        scalars = np.empty((2, self.copies))
        vectors = np.empty(self._vector_shape)
        truncated = np.empty(self.copies, bool)
        if self._settles_first:
            actions = actions.copy()
            stepping.settle_all(*self._fields, actions)
        stepping.step(*self._fields, actions, slot_limit, stop_prob, observations, scalars, vectors, truncated)
        return Outcome(observations, scalars, vectors, truncated)

    def step_or_restart(self, actions: np.ndarray, chosen: np.ndarray, slot_limit: float, stop_prob: float) -> Outcome:
        """Play one slot, except in the chosen copies, which begin a new episode instead."""
        # The kernel plays every copy. Undoing a few is cheaper than a test that keeps its loops from vectorising.
        streams = self.streams[chosen]
        cursors = self.cursors[chosen]
        _, scalars, vectors, truncated = self._play(actions, slot_limit, stop_prob)
        self.streams[chosen] = streams
        self.cursors[chosen] = cursors
        scalars[:, chosen] = 0
        vectors[stepping.COSTS, chosen] = 0
        vectors[stepping.USAGE, chosen] = 0
        truncated[chosen] = 0
        vectors[stepping.BUDGET_SLACK, chosen] = np.broadcast_to(self.limits, vectors.shape[1:])[chosen]
        outcome = Outcome(self.restart(chosen), scalars, vectors, truncated)
        if step_hook.after_step is not None:
            step_hook.after_step(self, outcome, self.copies - int(chosen.sum()))
        return outcome

    def slot(self, copy: int) -> int:
        return int(self.ledger[SLOT, copy])

    def usage(self, copy: int) -> np.ndarray:
        """The discounted mean of each cost in one copy's episode so far."""
        return self.ledger[SPENT:, copy] / (self.ledger[TOTAL_WEIGHT, copy] or 1.0)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name).copy() for name in _STATE_ARRAYS} | {"spent_from": np.array(SPENT)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.scenario.state_layout.checked(state["states"].T)
        if any(state[name].shape != getattr(self, name).shape for name in _STATE_ARRAYS):
            raise InputError("the stored env has another number of copies or other logs; build it as it was")
        for name in _STATE_ARRAYS:
            getattr(self, name)[...] = state[name]
        self.ledger[...] = ledger_of(state)
