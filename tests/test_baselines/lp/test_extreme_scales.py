"""The certificate under steep penalties, far-apart weights, rare events and tiny budgets."""

import contextlib
from fractions import Fraction

import numpy as np
import pytest
import scipy
from cases import extreme_scenario

from baselines import evaluate_exact, find_max_age, random_policy, solve_exact, solve_plain_lp, solve_relaxed
from baselines.lp import column_generation
from baselines.lp.plain_lp import state_action_costs, transition_matrices
from baselines.mdp import krylov
from baselines.mdp.grid import table_shape
from baselines.mdp.model import Model
from baselines.mdp.pricing import PricedProblem
from baselines.policies.table import TablePolicy
from qaoi_gym import Chain, InfeasibleError, NotConvergedError, Scenario, Source
from qaoi_gym.simulation.reports import hidden_share

ALWAYS = {"query_stay_on": 1, "query_stay_off": 0}


def close(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=0)


def plants(count, max_age, success=0.9, budget=0.2, base=1.44, table=None):
    penalty = {"table": base ** np.arange(table or max_age + 1)}
    source = Source("at_will", success_prob=success, penalty=penalty, **ALWAYS)
    return Scenario([source] * count, max_age, 0.99999, budget * count, budget * count)


def by_elimination(scenario, table):
    """A policy's averages. Without row swaps, each entry of the occupancy is right to its own size."""
    model = Model(scenario)
    rows = table.reshape(-1, table.shape[2])
    moves = sum(
        scipy.sparse.diags_array(own) @ matrix for own, matrix in zip(rows.T, transition_matrices(model), strict=True)
    )
    start = np.zeros(model.shape)
    start[model.start_joint_age] = (1 - scenario.discount) * model.phases.start
    balance = (scipy.sparse.eye_array(len(rows)) - scenario.discount * moves.T).tocsc()
    factors = scipy.sparse.linalg.splu(balance, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.einsum("kas,sa,s->k", state_action_costs(model), rows, factors.solve(start.ravel()))


@pytest.mark.parametrize("max_age", [40, 100, 300])
@pytest.mark.parametrize(("solve", "count"), [(solve_exact, 1), (solve_relaxed, 4)])
def test_ages_that_are_never_met_change_nothing(solve, count, max_age):
    solution = solve(plants(count, max_age))
    assert (solution.qaoi, solution.lower_bound) == close([count * 3.99560236] * 2)
    assert sum(report.qaoi for report in solution.sources) == close(solution.qaoi)


def test_the_exponential_penalty_of_tripathi_and_modiano_under_a_roomy_cap():
    penalties = {"power": 2}, {"table": 3.0 ** np.arange(31)}
    sources = [Source("at_will", success_prob=1, penalty=penalty, **ALWAYS) for penalty in penalties]
    solution = solve_exact(Scenario(sources, 30, 0.99999, 1, 1))
    assert (solution.qaoi, evaluate_exact(solution.policy).qaoi) == close([8.4998725] * 2)


@pytest.mark.parametrize(
    "source",
    [
        Source("at_will", success_prob=0.5, penalty={"table": 3.0 ** np.arange(61)}, **ALWAYS),
        Source("at_will", success_prob=0.9, penalty={"above": 50}, **ALWAYS),
    ],
    ids=["1e10", "1e-50"],
)
def test_the_rarest_ages_can_hold_the_whole_optimum(source):
    # Always sending is best. The age is then at least k, for k from 1, with the chance discount^k loss^(k - 1).
    at_least = np.append(1, 0.99999 ** np.arange(1, 61) * (1 - source.success_prob) ** np.arange(60))
    optimum = np.diff(source.penalty_at(np.arange(61)), prepend=0) @ at_least
    solution = solve_exact(Scenario([source], 60, 0.99999, 1, 1))
    assert (solution.qaoi, solution.lower_bound, evaluate_exact(solution.policy).qaoi) == close([optimum] * 3)


@pytest.mark.parametrize("solve", [solve_exact, solve_relaxed, solve_plain_lp])
def test_an_optimum_of_zero_is_exactly_zero(solve):
    source = Source("at_will", success_prob=1, penalty={"table": [0, 0, 0, 0, 1e-9, 1e30]})
    assert solve(Scenario([source] * 2, 5, 0.99999, 0.7, 0.7)).qaoi == 0


def test_a_late_share_of_zero_is_not_rounded_to():
    with pytest.raises(InfeasibleError) as found:
        solve_exact(Scenario([Source("at_will", deadline=25, late_share=0)], 30, 0.99999, 1, 1))
    assert found.value.loosened == {"sources.1.late_share": close(0.2**25, 2e-3)}


@pytest.mark.parametrize("seed", range(100))
@pytest.mark.sampled(5)
def test_the_invariants_of_an_optimum(seed):
    scenario = extreme_scenario(seed)
    try:
        exact = solve_exact(scenario)
    except InfeasibleError:
        with pytest.raises((InfeasibleError, NotConvergedError)):
            solve_plain_lp(scenario, time_limit=0.2)
        return
    qaoi, *usage = by_elimination(scenario, exact.policy.table)
    assert (exact.qaoi, exact.lower_bound, evaluate_exact(exact.policy).qaoi) == close([qaoi] * 3)
    assert (usage <= np.multiply(scenario.budgets, 1 + 1e-7)).all()
    assert solve_relaxed(scenario).lower_bound <= qaoi * (1 + 1e-9)

    factor = [1e-9, 1e6][seed % 2]
    scaled = scenario.replace(sources=[source.replace(weight=source.weight * factor) for source in scenario.sources])
    assert solve_exact(scaled).qaoi == close(factor * qaoi, 2e-7)
    assert solve_exact(scenario.replace(max_age=scenario.max_age + 1)).qaoi >= exact.lower_bound * (1 - 1e-9)

    # A policy near the optimal one is the likeliest to get below the bound.
    noise = np.random.default_rng(seed).dirichlet(np.full(scenario.num_actions, 0.3), table_shape(scenario))
    for share in (1e-6, 1):
        table = (1 - share) * exact.policy.table + share * noise
        other = evaluate_exact(TablePolicy(scenario, table))
        assert (other.qaoi, *other.usage) == close(by_elimination(scenario, table))
        overspend = np.maximum(np.subtract(other.usage, scenario.budgets), 0)
        assert other.qaoi + overspend @ exact.prices >= exact.lower_bound * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_the_plain_lp_is_right_or_refuses(seed):
    scenario = extreme_scenario(seed, 300)
    with contextlib.suppress(InfeasibleError):
        optimum = solve_exact(scenario).qaoi
        with contextlib.suppress(NotConvergedError):
            assert solve_plain_lp(scenario, time_limit=1).qaoi == close(optimum, 2e-7)


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_holds_however_roughly_the_values_were_found(seed):
    scenario = extreme_scenario(seed)
    prices = np.ones(1 + len(scenario.budgets))
    priced = PricedProblem(Model(scenario))
    rough, _ = priced.solve(prices, np.inf)
    priced.solve(prices, 0.0)
    best = by_elimination(scenario, np.eye(scenario.num_actions)[priced.actions]).sum()
    assert rough <= best
    assert priced.solve(prices, 0.0)[0] == close(best)


def test_a_solve_that_hangs_on_a_budgets_last_digits_says_so():
    # One send in three slots keeps the age at 3, and the budget is short of that by 1e-13.
    source = Source("at_will", success_prob=1, penalty={"above": 3}, **ALWAYS)
    needed = 0.5**3 * 0.5 / (1 - 0.5**3)
    with pytest.raises(NotConvergedError, match="last digits of a budget"):
        solve_exact(Scenario([source], 8, 0.5, needed * (1 - 1e-13), 1))


def test_the_best_random_policy_under_a_steep_penalty_spends_its_budget():
    assert random_policy(plants(1, 100, budget=0.6)).shares == pytest.approx([0, 0.6], abs=1e-3)


@pytest.mark.parametrize(("success", "base", "max_age"), [(0.6, 2.0, 12), (0.9, 1.44, 3), (0.3, 1.1, 8)])
def test_what_the_cap_hides_is_what_a_higher_cap_adds(success, base, max_age):
    capped, roomy = (solve_exact(plants(1, cap, success, 1, base, table=121)) for cap in (max_age, 120))
    assert capped.sources[0].hidden_qaoi == close(roomy.qaoi - capped.qaoi, 1e-3)
    assert roomy.sources[0].hidden_qaoi == 0


def test_a_cap_can_hide_much_behind_few_queries():
    scenario = plants(1, 12, 0.6, 1, 2.0, table=301)
    (report,) = solve_exact(scenario).sources
    assert report.capped_share < 1e-4 < 0.05 < hidden_share([report])
    cap = find_max_age(scenario)
    assert solve_exact(scenario.replace(max_age=cap)).qaoi == close(6, 1.1e-3)  # 0.6 · 2 / (1 - 0.4 · 2)
    assert cap < 40


@pytest.mark.parametrize("discount", [0.3, 0.9, 0.99, 0.999, 0.99999])
def test_the_bound_allows_for_its_own_rounding(discount):
    """With no shrinking to hide it, rounding alone would lift the bound above the true value in some of these."""
    for max_age in range(2, 14):
        priced = PricedProblem(Model(Scenario([Source("at_will", **ALWAYS)], max_age, discount, 0, 0)))
        priced._shrink = 0.0
        priced._shrunk_fields = priced.model.fields
        true = sum(Fraction(discount) ** age for age in range(1, max_age + 1))
        assert true * (1 - 1e-9) < priced.solve(np.array([1.0, 0, 0]), 1e-12)[0] < true * (1 - Fraction(2, 10**15))


def test_an_evaluation_that_stops_early_says_so(monkeypatch):
    policy = solve_exact(plants(1, 20)).policy
    monkeypatch.setattr(krylov, "_MAX_RESTARTS", 0)
    with pytest.raises(NotConvergedError, match="evaluation stopped"):
        evaluate_exact(policy)


@pytest.mark.parametrize("discount", [0.3, 0.7, 0.9, 0.99, 0.999, 0.9999, 0.99999])
def test_a_policy_that_always_sends_is_within_a_budget_of_one(discount):
    source = Source("at_will", success_prob=1, penalty={"above": 1}, query_stay_on=0.37, query_stay_off=0.83)
    policy = TablePolicy(scenario := Scenario([source], 4, discount, 1, 1), np.tile([0, 0, 1.0], (15, 2, 1)))
    assert max(evaluate_exact(policy).usage) <= 1
    assert solve_exact(scenario).qaoi == 0


def test_budgets_are_not_called_infeasible_without_a_proof(monkeypatch):
    scenario = Scenario([Source("at_will", deadline=3, late_share=0.1, **ALWAYS)], 8, 0.99, 0.45, 0.45)
    assert solve_exact(scenario).own_usage[0] <= 0.1
    monkeypatch.setattr(column_generation, "MAX_ROUNDS", 1)
    with pytest.raises(NotConvergedError, match="perhaps not exactly"):
        solve_exact(scenario)


def test_a_link_that_leaves_its_start_very_slowly_is_not_taken_for_steady():
    dies = Chain([1, 0], [[1 - 1e-15, 1e-15], [0, 1]], start=0)
    source = Source("at_will", link=dies, penalty={"table": [0, 1, 1e15]}, **ALWAYS)
    solution = solve_exact(scenario := Scenario([source], 2, 0.999, 1, 1))
    assert (solution.qaoi, solution.lower_bound) == close([by_elimination(scenario, solution.policy.table)[0]] * 2)
    assert solution.qaoi > 900
