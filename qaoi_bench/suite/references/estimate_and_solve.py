"""A learner that knows the structure: it estimates the scenario's chances from its steps, and solves the estimate.

It is told all of the scenario but its chances: the kinds of source and of law, periods, weights, penalties, budgets,
and which sources are alike. A source's chances are those under which `play_slot` makes its counted moves likeliest.
Sources with ages are served at random. A custom source's costs are known and its moves are not, and `custom_moves`
chooses its actions.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from gymnasium.vector import VectorEnv

import baselines
from qaoi_bench.suite.references.custom_moves import CountedMoves
from qaoi_gym import InputError, Policy, Scenario, Source
from qaoi_gym.model.keys import as_table
from qaoi_gym.model.slot import State, play_slot

_CHANCES = frozenset(
    {"arrival_rate", "success_prob", "query_stay_on", "query_stay_off", "chances", "delay", "harvest_rate"}
    | {"stay_good", "stay_bad", "success_good", "success_bad", "new_version", "stay"}
)
_SLOTS_A_PLAN = 5  # of the custom sources' search
_LEAST_WHIM = 0.5  # a gain is multiplied by a random factor from this to 1
_EDGE = 1e-6  # no estimate is quite 0 or 1, so no counted move has a chance of 0


class _Move(NamedTuple):
    state: State
    sends: bool
    samples: bool
    level: int
    following: State


def train(envs: VectorEnv, budgets: Sequence[float], seed: int, steps: int) -> tuple[Policy, dict[str, Any]]:
    """Estimate the scenario, and solve the estimate. `envs` must reset an ended copy in the same step."""
    guess = estimated_scenario(envs, seed, steps)
    if baselines.fits_exactly(guess):
        return baselines.solve_exact(guess).policy, {}
    return baselines.index_policy(baselines.solve_relaxed(guess)), {}


def estimated_scenario(envs: VectorEnv, seed: int, steps: int) -> Scenario:
    scenario: Scenario = envs.unwrapped.scenario  # type: ignore[attr-defined]
    scenario.refuse_special_limits("estimate-and-solve")
    custom = {source: CountedMoves(source) for source in scenario.sources if source.moves is not None}
    moves = _counted_moves(envs, scenario, seed, steps, custom)
    fitted = {source: counted.likeliest() for source, counted in custom.items()}
    for source in moves.keys() - custom.keys():
        fitted[source] = _likeliest(_without_chances(as_table(source)), moves[source], scenario.max_age)
    return scenario.replace(sources=[fitted[source] for source in scenario.sources])


def _optimistic_actions(
    scenario: Scenario, custom: Mapping[Source, CountedMoves], states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each copy, the best actions of the custom sources that gain most by acting, as (copies, channels)."""
    layout = scenario.action_layout
    claims = np.zeros((len(states), max(scenario.num_sources, scenario.channels)))
    actions = np.zeros(claims.shape, dtype=int)
    for index, source in enumerate(scenario.sources):
        if source in custom:
            gains = custom[source].gains[:, states[:, index, scenario.state_layout.column_of["process"]]]
            gains = gains * rng.uniform(_LEAST_WHIM, 1, gains.shape)  # so that equal gains take turns
            claims[:, index] = gains.max(axis=0)
            best = gains.argmax(axis=0)
            actions[:, index] = np.where(best > 0, layout.first[index] + best - 1, 0)
    return np.take_along_axis(actions, np.argsort(-claims, axis=1)[:, : scenario.channels], axis=1)


def _counted_moves(
    envs: VectorEnv, scenario: Scenario, seed: int, steps: int, custom: Mapping[Source, CountedMoves]
) -> dict[Source, Counter[_Move]]:
    """Count each distinct source's moves, and those of the custom ones into `custom`.

    The custom sources have their share of the slots. In the others, random actions use up the transmission budget.
    """
    rng = np.random.default_rng([seed, 1])
    layout = scenario.action_layout
    columns = scenario.columns
    shape = (envs.num_envs, scenario.channels)
    to_states = scenario.state_layout.to_states
    state_sizes = scenario.state_layout.largest.max(axis=0) + 1
    sizes = [*state_sizes, 1 + layout.sizes.max(), *state_sizes]  # a move is one number with these digits
    counters = {index: custom[source] for index, source in enumerate(scenario.sources) if source in custom}
    process = scenario.state_layout.column_of.get("process")
    states = to_states(envs.reset(seed=seed)[0])
    for index, counter in counters.items():
        counter.add_starts(states[:, index, process])
    codes = []
    for slot in range(steps // envs.num_envs):
        is_used = rng.random(shape) < scenario.transmission_budget / scenario.channels
        chosen = np.where(is_used, rng.integers(1, layout.count, shape), 0)
        if custom:
            for counter in custom.values() if slot % _SLOTS_A_PLAN == 0 else ():
                counter.plan()
            is_theirs = rng.random((envs.num_envs, 1)) < len(counters) / scenario.num_sources
            chosen = np.where(is_theirs, _optimistic_actions(scenario, custom, states, rng), chosen)
        actions = layout.carried_out(states, chosen)
        observations, _, _, truncated, _ = envs.step(layout.shaped(actions))
        is_served = layout.served[actions][:, :, None] == np.arange(scenario.num_sources)
        taken = np.where(is_served, actions[:, :, None] - layout.first + 1, 0).sum(axis=1)
        following = to_states(observations)
        for index, counter in counters.items():
            counter.add(*(part[~truncated, index] for part in (states[..., process], taken, following[..., process])))
        digits = [*states.T, taken.T, *following.T]
        codes.append(np.ravel_multi_index(digits, sizes)[:, ~truncated])
        states = following
    moves: dict[Source, Counter[_Move]] = {source: Counter() for source in scenario.sources}
    for source, own in zip(scenario.sources, np.hstack(codes), strict=True):
        distinct, counts = np.unique(own, return_counts=True)
        for row, count in zip(np.transpose(np.unravel_index(distinct, sizes)).tolist(), counts.tolist(), strict=True):
            before, after = (State(**dict(zip(columns, part, strict=False))) for part in (row, row[len(columns) + 1 :]))
            action = (layout.actions[0], *source.arm.actions)[row[len(columns)]]
            moves[source][_Move(before, row[len(columns)] > 0, action.samples, action.level, after)] += count
    return moves


def _without_chances(table: Mapping[str, Any]) -> dict[str, Any]:
    """A source's table with `None` in place of each chance."""
    if "on_idle" in table:
        raise InputError("a Chain's chances cannot be told from its structure; use the built-in laws")
    blank = dict(table)
    for key, value in table.items():
        if key == "levels":
            blank[key] = list(map(_without_chances, value))
        elif isinstance(value, Mapping) and not key.endswith("uses"):
            blank[key] = _without_chances(value)
        elif key in _CHANCES:
            blank[key] = [None] * len(value) if isinstance(value, list) else None
    return blank


def _filled(blank: Any, chances: list[float]) -> Any:
    """A blanked table with its chances filled in, which are popped from the end of `chances`."""
    if isinstance(blank, Mapping):
        return {key: _filled(value, chances) for key, value in blank.items()}
    if isinstance(blank, list):
        return [_filled(value, chances) for value in blank]
    return chances.pop() if blank is None else blank


def _count_blanks(blank: Any) -> int:
    if isinstance(blank, Mapping | list):
        return sum(map(_count_blanks, blank.values() if isinstance(blank, Mapping) else blank))
    return int(blank is None)


def _likeliest(blank: dict[str, Any], moves: Counter[_Move], max_age: int) -> Source:
    """The source of this structure with the maximum-likelihood chances."""

    def chances_of(listed: Sequence[_Move], guess: np.ndarray) -> np.ndarray:
        source = Source(**_filled(blank, guess.tolist()))
        slots = {
            move[:-1]: play_slot(source, max_age, *move[:-1]) for move in {move[:-1]: move for move in listed}.values()
        }
        return np.array([slots[move[:-1]].next_states.get(move.following, 0.0) for move in listed])

    # Moves that are equally likely under arbitrary chances follow the same formula, so one stands for them all.
    first = np.random.default_rng(0).uniform(0.55, 0.9, _count_blanks(blank))
    listed = list(moves)
    _, places, kinds = np.unique(np.log(chances_of(listed, first)).round(11), return_index=True, return_inverse=True)
    examples = [listed[place] for place in places]
    shares = np.bincount(kinds, list(moves.values())) / moves.total()
    found = scipy.optimize.minimize(
        lambda guess: -shares @ np.log(chances_of(examples, guess)),
        first,
        method="L-BFGS-B",
        bounds=[(_EDGE, 1 - _EDGE)] * len(first),
        options={"ftol": 1e-13, "gtol": 1e-7},
    )
    return Source(**_filled(blank, found.x.tolist()))
