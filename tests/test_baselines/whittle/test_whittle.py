"""Whittle's indices, and the policy that follows them."""

import numpy as np
import pytest
from cases import MIXED, laws_scenario, processes_scenario

from baselines import evaluate_exact, solve_exact, whittle_indices, whittle_policy
from baselines.lp.plain_lp import state_action_costs, transition_matrices
from baselines.mdp.model import Model
from baselines.mdp.reduction import all_states
from qaoi_gym import Chain, InputError, Scenario, Source


@pytest.mark.parametrize(("success", "weight"), [(0.6, 1), (1, 1e-4), (0.3, 1e5)])
def test_an_at_will_source_has_the_closed_form(success, weight):
    indices = whittle_indices(Scenario.plain_age([Source("at_will", success_prob=success, weight=weight)], max_age=50))
    ages = np.arange(1, 16)
    found = indices.of(np.stack([np.ones_like(ages), ages, ages], axis=-1)[:, None])[:, 0]
    assert found == pytest.approx(weight * success * ages * (ages + (2 - success) / success) / 2, rel=0.002)
    assert not indices.not_indexable


def gains_over_idling(scenario, price, sample_price):
    """By value iteration on the full matrices."""
    model = Model(scenario)
    moves = [matrix.toarray() for matrix in transition_matrices(model)]
    costs = state_action_costs(model)
    priced = costs[0] + price * costs[1] + sample_price * costs[2]
    values = np.zeros(len(moves[0]))
    for _ in range(300):
        by_action = priced + scenario.discount * (moves @ values)
        values = by_action.min(axis=0)
    return by_action[0] - by_action[1:].min(axis=0)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("draw", [laws_scenario, processes_scenario])
@pytest.mark.filterwarnings("ignore:.*not indexable")
@pytest.mark.sampled(3)
def test_a_send_pays_just_below_the_index_and_not_just_above(draw, seed):
    drawn = draw(seed, 200)
    scenario = Scenario(drawn.sources[:1], drawn.max_age, 0.9)
    found = whittle_indices(scenario, sample_price=0.05).of(all_states(scenario))[:, 0]
    for state in np.random.default_rng(seed).integers(len(found), size=6):
        margin = 0.01 * abs(found[state])
        assert gains_over_idling(scenario, found[state] + margin + 1e-5, 0.05)[state] <= 1e-6
        assert margin < 1e-6 or gains_over_idling(scenario, found[state] - margin, 0.05)[state] > 0


def test_a_source_that_is_not_indexable_is_named():
    odd = Source("tracked", process=Chain(ages=[5, 1, 4], on_idle=[0, 0, 2], on_delivered=[1, 2, 1]), success_prob=1)
    alone = Scenario.plain_age([odd], max_age=5, discount=0.9)
    gains = np.array([gains_over_idling(alone, price, 0) for price in np.linspace(0, 3, 13)])
    assert ((np.minimum.accumulate(gains) < -1e-3) & (gains > 1e-3)).any()
    with pytest.warns(UserWarning, match="source 2 is not indexable"):
        found = whittle_indices(Scenario.plain_age([Source("at_will"), odd], max_age=5, discount=0.9))
    assert found.not_indexable == (1,)


def test_a_negative_price_is_refused():
    with pytest.raises(InputError, match="sample_price"):
        whittle_indices("small", sample_price=-1)


@pytest.mark.parametrize(("scenario", "gap"), [(Scenario.load("tight").replace(max_age=8), 0.03), (MIXED, 0.05)])
@pytest.mark.filterwarnings("ignore:.*not indexable")
def test_the_policy_keeps_the_budgets_near_the_optimum(scenario, gap):
    result = evaluate_exact(whittle_policy(scenario))
    assert (np.array(result.usage) <= 1.01 * np.array(scenario.budgets)).all()
    assert result.qaoi <= (1 + gap) * solve_exact(scenario).qaoi


def savings_at(price, moves, costs, allowed):
    """What acting saves against resting in each state, by plain value iteration at the discount 0.9."""
    values = np.zeros(len(allowed))
    for _ in range(400):
        action_values = costs + np.array([[0], [price]]) + 0.9 * moves @ values
        action_values[1, ~allowed] = np.inf
        values = action_values.min(axis=0)
    return action_values[0] - action_values[1]


@pytest.mark.filterwarnings("ignore:.*not indexable")
@pytest.mark.parametrize("seed", range(60))
def test_indices_and_indexability_where_acting_is_forbidden_in_some_states(seed):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(4, 0.2), (2, 4))
    costs = rng.integers(11, size=(2, 4))
    allowed = np.arange(4) >= rng.integers(1, 3)
    source = Source("custom", moves=moves, costs=costs, allowed=np.array([np.ones(4), allowed]))
    found = whittle_indices(Scenario.custom([source], discount=0.9))
    finite = found.by_state[allowed & np.isfinite(found.by_state)]
    prices = np.sort([-1e6, *(finite - 1e-5), *(finite + 1e-5)])
    acts = np.array([savings_at(price, moves, costs, allowed) > 0 for price in prices])[:, allowed]
    assert not acts[prices[:, None] > found.by_state[allowed]].any()
    assert acts[np.isclose(prices[:, None] + 1e-5, found.by_state[allowed], rtol=0, atol=1e-9)].all()
    if not found.not_indexable:
        assert (acts == (prices[:, None] < found.by_state[allowed])).all()
