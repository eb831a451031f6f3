"""A user's function as a policy, on the input that it was written for.

The input is stated with `takes`, or found by trying the function on a few hundred states in each form. A form is chosen
only if the trial rules the others out, or they give the same answers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qaoi_gym.envs.rig import Seen
from qaoi_gym.envs.views import View
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE
from qaoi_gym.policies.base import Policy
from qaoi_gym.policies.players import FunctionPlayer, StationaryViewPolicy, behind
from qaoi_gym.support.errors import InputError, unknown

INPUTS = ("states", "state", "observations", "observation", "discrete_observations", "discrete_observation")
"""A plural is a batch."""
_AGES = [BUFFER_AGE, MONITOR_AGE]
_TRIED_STATES = 509  # unlike any number of sources or actions that would make two shapes look alike


def _show_states(states: np.ndarray) -> Seen:
    return Seen(states.astype(np.int64))


_STATES = View(_show_states)


class FunctionPolicy(StationaryViewPolicy):
    """A function from a batch of states to actions or to their probabilities."""

    def __init__(self, function: Callable[[np.ndarray], Any], scenario: Scenario) -> None:
        super().__init__(FunctionPlayer(function, batched=True), _STATES, scenario, "states")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_function" in state:  # pickled by release 0.1
            FunctionPolicy.__init__(self, state["_function"], state["scenario"])
        vars(self).update(state)


class _Trial:
    """A function's answers in each form, each tried once at most."""

    def __init__(self, function: Callable[[Any], Any], scenario: Scenario, gives: str | None) -> None:
        self.scenario, self.states = scenario, scenario.state_layout.examples(_TRIED_STATES)
        self.players = {form: FunctionPlayer(function, form.endswith("s"), gives) for form in INPUTS}
        self.answers: dict[str, np.ndarray] = {}
        self.failures: dict[str, Exception] = {}

    def view(self, form: str) -> View:
        if form.startswith("state"):
            return _STATES
        return View.unwrapped(self.scenario, "discrete" if form.startswith("discrete") else "normalized")

    def works(self, form: str) -> bool:
        if form not in self.answers and form not in self.failures:
            try:
                self.answers[form] = self.players[form].try_on(self.view(form).show(self.states), self.scenario)
            except Exception as error:  # a function of another form may fail in any way
                self.failures[form] = error
        return form in self.answers

    def agree(self, form: str, other: str) -> bool:
        return self.works(form) and self.works(other) and agree(self.answers[form], self.answers[other])

    def reads_ages(self, form: str) -> bool:
        """Whether the answers change when the ages are dealt out anew among the states."""
        dealt = self.states.copy()
        dealt[..., _AGES] = np.roll(dealt[..., _AGES], 1, axis=0)
        return not agree(self.answers[form], self._ask(form, self.view(form).show(dealt).observations))

    def counts_slots(self, form: str, normalised: str) -> bool:
        """Whether the function is a rule on whole slots: blind to ages below 1, and to a fraction added to all."""
        if self.reads_ages(normalised) or not self.reads_ages(form):
            return False
        shown, is_age = self.view(form).show(self.states).observations, np.zeros(self.states.shape[1:])
        is_age[:, _AGES] = 1
        nudged = (shown + nudge * is_age.reshape(shown.shape[1:]) for nudge in (0.4, -0.4))
        return any(agree(self.answers[form], self._ask(form, inputs)) for inputs in nudged)

    def policy(self, form: str) -> Policy:
        return behind(self.view(form), self.players[form], self.scenario, form)

    def _ask(self, form: str, inputs: np.ndarray) -> np.ndarray:
        player = self.players[form]
        return np.array([player.answer(Seen(inputs), False).chances(self.scenario) for _ in self.answers[form]])


def agree(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether two sets of repeated answers (repeats, inputs, actions) could come from the same probabilities."""
    if np.allclose(left, left[0], atol=1e-5) and np.allclose(right, right[0], atol=1e-5):
        return bool(np.allclose(left[0], right[0], atol=1e-5))
    # The product of two independent estimates of the difference is an unbiased estimate of its square.
    first, second = (half.mean(axis=0) for half in np.split(left - right, 2))
    squares = (first * second).reshape(len(first), -1).sum(axis=1)
    return bool(squares.mean() <= 4 * squares.std() / np.sqrt(len(squares)))


def from_function(
    function: Callable[[Any], Any], scenario: Scenario, takes: str | None, gives: str | None, strict: bool
) -> Policy:
    """Unless `strict`, a function of one observation is taken to want the env's default, normalised one."""
    trial = _Trial(function, scenario, gives)
    if takes is None:
        return trial.policy(_only_form(trial, strict))
    if takes not in INPUTS:
        raise unknown("takes", takes, INPUTS)
    if not trial.works(takes):
        raise InputError(f"on {takes} the function failed with {trial.failures[takes]!r}") from trial.failures[takes]
    return trial.policy(takes)


def _only_form(trial: _Trial, strict: bool) -> str:
    if trial.works("states"):
        for form in ("observations", "observation"):
            # The same answers to the same numbers in one row: the function flattens its input, whatever that is.
            flattens = trial.agree("states", f"discrete_{form}") and trial.works(form)
            if flattens and not trial.agree("states", form) and not trial.counts_slots("states", form):
                raise _ambiguous("states", form)
        return "states"
    if trial.works("observation") and not strict:
        # The env's default is the documented form, unless the function takes no notice of ages on that scale.
        other = "discrete_observation"
        if trial.works(other) and not trial.reads_ages("observation") and trial.reads_ages(other):
            raise _ambiguous("observation", other)
        return "observation"
    for form in ("observations", "observation"):
        if trial.works(form):
            if trial.works(f"discrete_{form}") and not trial.agree(form, f"discrete_{form}"):
                raise _ambiguous(form, f"discrete_{form}")
            return form
    failures = "; ".join(f"on {form} with {error!r}" for form, error in trial.failures.items())
    raise InputError(
        f"the function must map int states {('batch', *trial.states.shape[1:])} or observations to actions or "
        f"probabilities, or be given with takes=; it failed {failures}"
    ) from trial.failures["states"]


def _ambiguous(form: str, other: str) -> InputError:
    return InputError(
        f'the function runs on {form} and on {other}, and answers differently; pass takes="{form}" or '
        f'takes="{other}", or pass env=, the env that it was written for'
    )
