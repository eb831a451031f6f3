import numpy as np
import pytest
import scipy.optimize
from cases import DEFAULT, SHORT_SIGHTED, SMALL, SMALL_TIGHT, awkward_scenario

from baselines import evaluate_exact, solve_exact, solve_plain_lp, solve_relaxed
from baselines.lp import column_generation
from baselines.lp.master import Master
from baselines.mdp.grid import table_shape
from baselines.mdp.krylov import fixed_point
from baselines.mdp.reduction import all_states
from baselines.policies.table import TablePolicy
from qaoi_gym import NotConvergedError, Scenario, Source, TooLargeError


@pytest.mark.parametrize("seed", [*range(120), 734])  # on the last, rough evaluations make policy iteration cycle
@pytest.mark.sampled(5)
def test_awkward_scenarios_against_the_plain_lp(seed):
    scenario = awkward_scenario(seed)
    exact = solve_exact(scenario)
    relaxed = solve_relaxed(scenario)
    budgets = np.array(scenario.budgets)
    assert exact.qaoi == pytest.approx(solve_plain_lp(scenario).qaoi, rel=1e-6, abs=1e-9)
    assert relaxed.qaoi == pytest.approx(solve_plain_lp(scenario, relaxed=True).qaoi, rel=1e-6, abs=1e-9)
    assert relaxed.lower_bound <= exact.qaoi + 1e-9
    afresh = evaluate_exact(exact.policy)
    assert afresh.qaoi == pytest.approx(exact.qaoi, rel=1e-7, abs=1e-10)
    assert (afresh.usage <= budgets + 1e-8).all()
    # The modest policy is feasible in every slot. The spender is not, and still has no regret below 0.
    rng = np.random.default_rng(seed)
    table = rng.dirichlet(np.full(scenario.num_actions, 0.3), table_shape(scenario))
    modest = table * budgets.min()
    modest[..., 0] += 1 - budgets.min()
    assert exact.lower_bound <= evaluate_exact(TablePolicy(scenario, modest)).qaoi + 1e-9
    spender = evaluate_exact(TablePolicy(scenario, table))
    assert exact.lower_bound <= spender.qaoi + (spender.usage - budgets) @ exact.prices + 1e-8


@pytest.mark.parametrize(
    "changes",
    [
        {"success_prob": 1, "arrival_rate": 1, "query_stay_on": 1, "query_stay_off": 0, "transmission_budget": 0.23},
        {"success_prob": 0.99999, "arrival_rate": 0.99999, "query_stay_on": 0, "query_stay_off": 0},
        {"query_stay_on": 0.99999, "query_stay_off": 0.99999, "discount": 0.999999},
        {"query_stay_on": 0.5, "query_stay_off": 0.999999},
        {"transmission_budget": 1e-9},
    ],
)
def test_slow_chains_at_a_size_beyond_the_plain_lp(changes):
    exact = solve_exact(DEFAULT.replace(max_age=12, **changes))
    assert exact.lower_bound == pytest.approx(exact.qaoi, rel=1e-7)
    assert evaluate_exact(exact.policy).qaoi == pytest.approx(exact.qaoi, rel=1e-7)


@pytest.mark.parametrize("name", ["transmission_budget", "sampling_budget"])
def test_prices_are_the_slopes_of_the_optimum(name):
    exact = solve_exact(SMALL_TIGHT)
    nudged = solve_exact(SMALL_TIGHT.replace(**{name: getattr(SMALL_TIGHT, name) + 1e-3}))
    assert (exact.qaoi - nudged.qaoi) / 1e-3 == pytest.approx(exact.prices[name == "sampling_budget"], rel=0.02)


def test_a_budget_of_zero_is_not_spent_even_in_unvisited_states():
    scenario = SMALL.replace(sampling_budget=0)
    for solution in (solve_exact(scenario), solve_relaxed(scenario)):
        assert not solution.policy.probabilities(all_states(scenario))[:, 3].any()
        assert 0 < solution.prices[1] < np.inf


def test_unvisited_states_get_the_best_action_and_not_idling():
    scenario = Scenario([Source("at_will", success_prob=1, query_stay_on=1, query_stay_off=0)], 30, sampling_budget=1)
    for solution in (solve_exact(scenario), solve_relaxed(scenario)):
        assert solution.policy.probabilities(np.array([[[1, 25, 25]]])).tolist() == [[0, 0, 1]]


def test_oversized_problems_are_refused_with_their_size():
    with pytest.raises(TooLargeError, match=r"98,611,128 states.*relaxed"):
        solve_exact(Scenario([Source("at_will")] * 3))
    with pytest.raises(TooLargeError, match=r"e\+26646 states"):
        solve_exact(Scenario([Source("at_will")] * 10_000))
    with pytest.raises(TooLargeError, match="lower max_age"):
        solve_relaxed(DEFAULT.replace(max_age=100_000))
    with pytest.raises(TooLargeError, match="213,444"):
        solve_plain_lp(DEFAULT)


def test_a_solve_that_runs_out_of_rounds_says_so(monkeypatch):
    gaps = []
    monkeypatch.setattr(column_generation, "MAX_ROUNDS", 3)
    with pytest.raises(NotConvergedError, match=r"only known to lie between.*rounds ran out"):
        solve_exact(SMALL, progress=lambda rounds, gap: gaps.append(gap))
    assert len(gaps) == 3
    assert gaps[-1] > 1e-7


def test_the_plain_lp_does_not_trust_a_status(monkeypatch):
    honest = scipy.optimize.linprog

    def slightly_off(*arguments, **options):
        result = honest(*arguments, **options)
        result.x += 0.001
        return result

    monkeypatch.setattr(scipy.optimize, "linprog", slightly_off)
    with pytest.raises(NotConvergedError, match="off by"):
        solve_plain_lp(SHORT_SIGHTED.replace(max_age=2))


@pytest.mark.parametrize("seed", range(10))
def test_the_master_agrees_with_highs(seed):
    columns = np.vstack([[2, 0, 0], np.random.default_rng(seed).integers(0, 5, (12, 3)) / 4])
    master = Master(np.array([0.25, 0.5]), columns[:1])
    for column in columns[1:]:
        master.add(column)
    peer = scipy.optimize.linprog(columns[:, 0], columns[:, 1:].T, [0.25, 0.5], np.ones((1, 13)), [1])
    assert master.value == pytest.approx(peer.fun)
    assert (columns @ [1, *master.prices]).min() - master.prices @ [0.25, 0.5] == pytest.approx(peer.fun)


def test_gmres_solves_a_long_cycle_on_which_iteration_stalls():
    matrix = 0.99999 * np.roll(np.eye(200), 1, axis=0)
    source = np.eye(200)[0]
    solution, _ = fixed_point(
        lambda x, affine: matrix @ x + affine * source, np.zeros(200), lambda sizes: 1e-14 * sizes + 1e-12
    )
    assert solution == pytest.approx(np.linalg.solve(np.eye(200) - matrix, source), rel=1e-8)
