"""The transition model and the kernels, each held to the plain-Python slot."""

import itertools
import math
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from cases import (
    CHANNELS,
    MIXED,
    SMALL,
    THREE,
    awkward_scenario,
    custom_scenario,
    laws_scenario,
    levels_scenario,
    processes_scenario,
)

from baselines import matrices
from baselines.lp.plain_lp import transition_matrices
from baselines.mdp.grid import state_count, table_shape
from baselines.mdp.model import Model
from baselines.mdp.occupancy import Occupancy
from baselines.mdp.reduction import all_states
from baselines.policies.table import find_rows
from qaoi_gym.compiled.tables import LawTables
from qaoi_gym.model.slot import State, play_slot

LETTER = [SMALL.replace(max_age=3), THREE.replace(max_age=2), *map(awkward_scenario, range(6))]
OTHER_KINDS = [processes_scenario(seed, 300) for seed in range(25)]
OTHER_KINDS += [draw(seed, 150) for draw in (levels_scenario, custom_scenario) for seed in range(12)]


def rows_of(states, scenario):
    rows = np.empty(len(states), dtype=np.int64)
    find_rows(LawTables.if_needed(scenario), scenario.state_layout.checked(states), scenario.max_age, rows)
    return rows


@pytest.mark.parametrize("scenario", [THREE, MIXED, *OTHER_KINDS])
def test_the_numbering_of_states_is_one_to_one(scenario):
    assert (rows_of(all_states(scenario), scenario) == np.arange(state_count(scenario))).all()


@pytest.mark.parametrize("scenario", [LETTER[0], *(laws_scenario(seed, 300) for seed in range(40)), *OTHER_KINDS])
def test_the_model_is_the_plain_slot(scenario):
    model = Model(scenario)
    layout = scenario.action_layout
    states = all_states(scenario)
    named = [
        tuple(State(**dict(zip(scenario.columns, own, strict=True))) for own in state.tolist()) for state in states
    ]
    rows = {state: row for row, state in enumerate(named)}
    costs = matrices(scenario).costs.T
    resources = scenario.resources or ()
    slot_of = cache(lambda index, *how: play_slot(scenario.sources[index], scenario.max_age, *how))
    for action, (matrix, actions) in enumerate(zip(transition_matrices(model), layout.joint, strict=True)):
        expected = np.zeros((len(states), len(states)))
        expected_costs = np.zeros((len(states), len(costs)))
        deeds = {layout.served[one]: (True, layout.actions[one].samples, layout.actions[one].level) for one in actions}
        for row, state in enumerate(named):
            slots = [slot_of(index, own, *deeds.get(index, (False, False))) for index, own in enumerate(state)]
            for outcomes in itertools.product(*([move for move in s.next_states.items() if move[1]] for s in slots)):
                expected[row, rows[tuple(own for own, _ in outcomes)]] += math.prod(chance for _, chance in outcomes)
            own = [
                getattr(slots[b.source], "late" if b.key == "late_share" else "transmissions")
                for b in scenario.budget_list[2 + len(resources) :]
            ]
            used = [sum(slot.uses.get(name, 0) for slot in slots) for name in resources]
            expected_costs[row] = *np.sum([slot[:3] for slot in slots], axis=0), *used, *own
        np.testing.assert_allclose(matrix.toarray(), expected, atol=1e-14)
        np.testing.assert_allclose(costs[:, action].T, expected_costs, atol=1e-12 * max(1, -scenario.least_cost))


@pytest.mark.parametrize(
    "scenario", [*LETTER, CHANNELS.replace(max_age=1), *map(laws_scenario, range(30)), *OTHER_KINDS]
)
@pytest.mark.sampled(3)
def test_sampled_transitions_follow_the_model(scenario):
    model = Model(scenario)
    rng = np.random.default_rng(0)
    steps = []
    layout = scenario.action_layout
    envs = gym.make_vec("QAoI-v0", 20_000, scenario=scenario)
    costs = matrices(scenario).costs.T
    states = scenario.state_layout.to_states(envs.reset(seed=0)[0])
    rows = rows_of(states, scenario)
    starts = np.bincount(rows, minlength=state_count(scenario)).reshape(model.shape)[model.start_joint_age]
    assert starts / 20_000 == pytest.approx(model.phases.start, abs=0.015)
    for _ in range(15):
        actions = layout.examples((len(rows),), rng)
        joint = layout.joint_index(actions.reshape(len(rows), -1))
        assert (envs.unwrapped.action_masks()[:, : layout.count] == layout.masks(states)).all()
        observations, _, _, _, info = envs.step(actions)
        assert np.allclose(np.column_stack([info["qaoi"], info["costs"]]), costs[:, joint, rows].T)
        states = scenario.state_layout.to_states(observations)
        steps.append((joint, rows, rows := rows_of(states, scenario)))
    chances = np.stack([matrix.toarray() for matrix in transition_matrices(model)])
    counts = np.zeros_like(chances)
    np.add.at(counts, tuple(np.hstack(steps)), 1)
    assert not counts[chances < 1e-15].any()
    expected = counts.sum(axis=2, keepdims=True) * chances
    tested = (expected > 20) & (chances < 0.99)
    squares = (counts - expected)[tested] ** 2 / (expected * (1 - chances))[tested]
    assert (squares < scipy.stats.chi2.isf(1e-8, 1)).all()
    assert squares.sum() <= len(squares) + 5 * np.sqrt(4 * len(squares))


@pytest.mark.parametrize("scenario", [*map(awkward_scenario, range(15)), *map(laws_scenario, range(25)), *OTHER_KINDS])
def test_occupancy_equals_a_direct_solve(scenario):
    model = Model(scenario)
    size = state_count(scenario)
    actions = scenario.action_layout.joint_count
    table = np.random.default_rng(0).dirichlet(np.full(actions, 0.1), table_shape(scenario))
    moves = sum(
        table.reshape(size, -1)[:, [action]] * m.toarray() for action, m in enumerate(transition_matrices(model))
    )
    start = np.zeros(model.shape)
    start[model.start_joint_age] = model.phases.start * (1 - scenario.discount)
    direct = np.linalg.solve(np.eye(size) - scenario.discount * moves.T, start.ravel())
    assert np.abs(Occupancy(model, table).visits.ravel() - direct).sum() < 1e-8
