"""Warnings about a score: the ages past the cap, the long run, a link's short memory, and a long wait for it."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

import baselines
from baselines.lp.long_run import BIAS_MATTERS
from baselines.mdp.limits import fits_bracket
from qaoi_bench.progress import report
from qaoi_bench.scoring import solutions
from qaoi_gym import (
    PRESETS,
    InfeasibleError,
    InputError,
    NotConvergedError,
    Policy,
    Scenario,
    SourceReport,
    TooLargeError,
)
from qaoi_gym.intake.known_wrappers import played_wrappers
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.model.hidden_links import forgotten_shares, hidden_link
from qaoi_gym.simulation.reports import CAP_MATTERS, hidden_share

_MEMORY_MATTERS = 0.02  # of an outcome's effect; the default memory leaves under half of this
_CAP_RISES = (1.2, 2, 4)  # the factors by which a user may raise max_age
_SLOW_STEPS = 250_000  # of an env or an agent in Python, which take some tens of microseconds each at best


def cap_matters(reports: Sequence[SourceReport]) -> bool:
    return hidden_share(reports) > CAP_MATTERS


def cap_warning(reports: Mapping[str, Sequence[SourceReport]], scenario: Scenario) -> str:
    """A warning if the age cap hides part of the QAoI under any of the named policies, or else ""."""
    found = []
    for name, own in reports.items():
        if cap_matters(own):
            hidden = [abs(report.hidden_qaoi) for report in own]
            share = min(hidden_share(own), 0.99)  # an estimate is never sure of 100%
            found.append(f"{share:.0%} under {name}, most of all source {hidden.index(max(hidden)) + 1}'s")
    if not found:
        return ""
    advice = "raise it with --max-age N or --max-age auto"
    with contextlib.suppress(InputError):  # a higher cap may pass a limit, or make a penalty overflow
        if any(needs_bracket(scenario.replace(max_age=math.ceil(rise * scenario.max_age))) for rise in _CAP_RISES):
            advice += ", and past the exact solver's limit add --method bracket or --against bracket"
    shares = "; ".join(found)
    return f"queries meet max_age {scenario.max_age}, which hides part of the true QAoI (about {shares}); {advice}"


def needs_bracket(scenario: Scenario) -> bool:
    """Whether the scenario is too large for the exact solver, and not for a bracket."""
    return not baselines.fits_exactly(scenario) and fits_bracket(scenario)


@lru_cache(maxsize=4)
def _discount_bias(scenario: Scenario) -> baselines.DiscountBias | str:
    """The bias, or a warning that says why there is none."""
    report("estimating the long-run average")
    try:
        return baselines.discount_bias(scenario if baselines.fits_exactly(scenario) else solutions.relaxed(scenario))
    except InfeasibleError:
        return f"the budgets can be kept at discount {scenario.discount}, but not in the long run"
    except NotConvergedError:
        return f"how far discount {scenario.discount} is from the long run is not known: the estimate did not converge"
    except TooLargeError:
        return f"how far discount {scenario.discount} is from the long run is not known: the problem is too large"


def ends(scenario: Scenario) -> bool:
    """Whether a custom model costs nothing in the long run, so that its figure of interest is the total cost."""
    return not scenario.has_ages and isinstance(bias := _discount_bias(scenario), baselines.DiscountBias) and bias.ends


def discount_warning(scenario: Scenario) -> str:
    """A warning if the optimum differs from the long-run average that papers report, or else ""."""
    bias = _discount_bias(scenario)
    if isinstance(bias, str):
        return bias
    if bias.ends or abs(bias.share) <= BIAS_MATTERS:
        return ""
    return (
        f"at discount {scenario.discount} the optimum is about {abs(bias.share):.2%} "
        f"{'below' if bias.share < 0 else 'above'} the long-run average; "
        f"to come within {BIAS_MATTERS:.1%} of that, set discount = {bias.enough_discount} in the scenario"
    )


def warn_of_memory(scenario: Scenario) -> None:
    """Warn if a link's `memory` forgets enough to matter. A preset's is documented, and is not the user's to change."""
    shares = forgotten_shares(scenario)
    if max(shares) <= _MEMORY_MATTERS or any(Scenario.load(name).sources == scenario.sources for name in PRESETS):
        return
    index = shares.index(max(shares))
    link = hidden_link(scenario.sources[index])
    assert link is not None
    warnings.warn(
        f"source {index + 1}'s link.memory of {link.memory} forgets an outcome while "
        f"{shares[index]:.0%} of its effect is left, so the model's link is not the one that stay_good and stay_bad "
        "describe; raise memory or leave it out, or score on that link with --hidden-link (hidden_link=True)",
        stacklevel=1,  # from one place, so that it is shown once
    )


def warn_if_slow(agent: Policy | InEnv, run_lengths: np.ndarray) -> None:
    """Warn before a simulation that calls Python so often that it can take minutes, and say why and what helps."""
    steps = agent.python_steps(run_lengths) if isinstance(agent, InEnv) else int(run_lengths[0])
    if steps < _SLOW_STEPS:
        return
    cause = "the agent is asked for its action in every slot"
    remedy = "For a quicker estimate, pass a horizon such as horizon=10_000, and fewer slots"
    if isinstance(agent, InEnv) and agent.view is None and (wrappers := played_wrappers(agent.env)):
        cause = f"the env is played through {' and '.join(wrappers)}, which may have memory"
        remedy += ". If a wrapper of yours has no memory and changes no action, set stateless = True on it"
    warnings.warn(
        f"scoring takes {steps:,} steps in Python, which can last minutes, because {cause}. {remedy}", stacklevel=1
    )
