import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from cases import SMALL, THREE, awkward_scenario

from baselines.grid import state_count, states_at, table_shape
from baselines.model import Model
from baselines.occupancy import occupancy
from baselines.plain_lp import transition_matrices
from baselines.table import _find_rows
from qaoi_gym.model.spaces import to_states


def rows_of(states, scenario):
    rows = np.empty(len(states), dtype=np.int64)
    _find_rows(states, scenario.max_age, rows)
    return rows


def test_the_numbering_of_states_is_one_to_one():
    states = states_at(THREE, 0, state_count(THREE))
    assert (states[..., 1] <= states[..., 2]).all()
    assert (rows_of(states, THREE) == np.arange(len(states))).all()


@pytest.mark.parametrize(
    "scenario", [SMALL.replace(max_age=3), THREE.replace(max_age=2), *map(awkward_scenario, range(6))]
)
def test_sampled_transitions_follow_the_model(scenario):
    model, rng, steps = Model(scenario), np.random.default_rng(0), []
    envs = gym.make_vec("QAoI-v0", 20_000, scenario=scenario)
    rows = rows_of(to_states(envs.reset(seed=0)[0], scenario), scenario)
    starts = np.bincount(rows, minlength=state_count(scenario)).reshape(model.shape)[model.start_cell]
    assert starts / 20_000 == pytest.approx(model.start_patterns, abs=0.015)
    for _ in range(30):
        actions = rng.integers(scenario.num_actions, size=len(rows))
        observations, _, _, _, info = envs.step(actions)
        assert np.allclose(info["qaoi"], model.chain.qaoi.ravel()[rows])
        assert (info["costs"] == model.costs[actions]).all()
        steps.append((actions, rows, rows := rows_of(to_states(observations, scenario), scenario)))
    chances = np.stack([matrix.toarray() for matrix in transition_matrices(model)])
    counts = np.zeros_like(chances)
    np.add.at(counts, tuple(np.hstack(steps)), 1)
    assert not counts[chances < 1e-15].any()
    expected = counts.sum(axis=2, keepdims=True) * chances
    tested = (expected > 20) & (chances < 0.99)
    squares = (counts - expected)[tested] ** 2 / (expected * (1 - chances))[tested]
    assert (squares < scipy.stats.chi2.isf(1e-8, 1)).all()
    assert squares.sum() <= len(squares) + 5 * np.sqrt(4 * len(squares))


@pytest.mark.parametrize("seed", range(15))
def test_occupancy_equals_a_direct_solve(seed):
    scenario = awkward_scenario(seed)
    model, size = Model(scenario), state_count(scenario)
    table = np.random.default_rng(seed).dirichlet(np.full(scenario.num_actions, 0.1), table_shape(scenario))
    moves = sum(
        table.reshape(size, -1)[:, [action]] * m.toarray() for action, m in enumerate(transition_matrices(model))
    )
    start = np.zeros(model.shape)
    start[model.start_cell] = model.start_patterns * (1 - scenario.discount)
    direct = np.linalg.solve(np.eye(size) - scenario.discount * moves.T, start.ravel())
    assert np.abs(occupancy(model, table).ravel() - direct).sum() < 1e-8
