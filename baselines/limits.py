"""What the solvers take on. Sizes are worked out from the scenario alone, before anything is allocated."""

from decimal import Decimal

from baselines.grid import pair_count, state_count
from qaoi_gym import Scenario, TooLargeError
from qaoi_gym.support.machine import memory_limit

MAX_EXACT_STATES = 10_000_000
MAX_RELAXED_STATES = 50_000_000  # over all distinct sources
MAX_PLAIN_STATES = 20_000
_EXACT_BYTES_A_STATE = 300
_RELAXED_BYTES_A_STATE = 200


def fits_exactly(scenario: Scenario) -> bool:
    """Whether `solve_exact` and `evaluate_exact` take a scenario of this size. That is the same on every machine.

    A machine with too little memory for it gets a `TooLargeError`, and never a score against another reference.
    """
    return state_count(scenario) <= MAX_EXACT_STATES


def check_exact(scenario: Scenario) -> None:
    if obstacle := _obstacle(state_count(scenario), MAX_EXACT_STATES, _EXACT_BYTES_A_STATE):
        raise TooLargeError(
            f"the exact problem has {obstacle}; use the relaxed method (--method relaxed, or solve_relaxed), "
            "score with --against bound --simulate, or lower max_age"
        )


def check_relaxed(scenario: Scenario) -> None:
    each = 2 * pair_count(scenario.max_age)
    if obstacle := _obstacle(each * len(set(scenario.sources)), MAX_RELAXED_STATES, _RELAXED_BYTES_A_STATE):
        raise TooLargeError(f"the relaxed problem has {obstacle}; lower max_age, or use fewer distinct sources")
    if obstacle := _obstacle(each, MAX_EXACT_STATES, _EXACT_BYTES_A_STATE):
        raise TooLargeError(f"each source has {obstacle}; lower max_age")


def check_plain(states: int) -> None:
    if obstacle := _obstacle(states, MAX_PLAIN_STATES, 0):
        raise TooLargeError(f"the plain LP has {obstacle}; use solve_exact or solve_relaxed")


def _obstacle(states: int, limit: int, bytes_a_state: int) -> str | None:
    if states > limit:
        count = f"{states:,}" if states < 10**15 else f"{Decimal(states):.2e}"
        return f"{count} states, and the limit is {limit:,}"
    memory = memory_limit()
    if states * bytes_a_state > memory:
        return (
            f"{states:,} states, which need {states * bytes_a_state / 1e9:.1f} GB of this machine's {memory / 1e9:.1f}"
        )
    return None
