"""Which form of input a user's function was written for.

The form is stated with `takes`, or found by trying the function on a few hundred states in each. A form is chosen only
if the trial rules the others out, or they give the same answers.
"""

import numpy as np

from qaoi_gym.intake.players import Function, FunctionPlayer
from qaoi_gym.intake.scoring_env import Seen
from qaoi_gym.intake.views import STATES, View
from qaoi_gym.model.scenario import Scenario
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE
from qaoi_gym.support.errors import InputError, unknown

FORMS = ("states", "state", "observations", "observation", "discrete_observations", "discrete_observation")
"""The forms of input. A name in the plural means a batch."""
TRIED_STATES = 509  # unlike any number of sources or actions that would make two shapes look alike
_AGES = [BUFFER_AGE, MONITOR_AGE]


class FormTrial:
    """Tries a function on each form of input, at most once. `shown` is the inputs from an env, if one was given."""

    def __init__(self, function: Function, scenario: Scenario, gives: str | None, shown: Seen | None = None) -> None:
        self.scenario = scenario
        self.states = scenario.state_layout.examples(TRIED_STATES)
        self._shown = shown
        with_masks = shown is not None and shown.masks is not None
        self.players = {form: FunctionPlayer(function, form.endswith("s"), gives, with_masks) for form in FORMS}
        self.answers: dict[str, np.ndarray] = {}
        self.failures: dict[str, Exception] = {}

    def view(self, form: str) -> View:
        if form.startswith("state"):
            return STATES
        return View.unwrapped(self.scenario, "discrete" if form.startswith("discrete") else "normalized")

    def works(self, form: str) -> bool:
        """Whether the function answers this form without an error."""
        if form not in self.answers and form not in self.failures:
            seen = self._shown or self.view(form).show(self.states)
            try:
                self.answers[form] = self.players[form].try_on(seen, self.scenario)
            except Exception as error:  # a function of another form may fail in any way
                self.failures[form] = error
        return form in self.answers

    def agree(self, form: str, other: str) -> bool:
        return self.works(form) and self.works(other) and agree(self.answers[form], self.answers[other])

    def reads_ages(self, form: str) -> bool:
        """Whether the answers change when the ages are shuffled among the states."""
        dealt = self.states.copy()
        dealt[..., _AGES] = np.roll(dealt[..., _AGES], 1, axis=0)
        return not agree(self.answers[form], self._ask(form, self.view(form).show(dealt).observations))

    def counts_slots(self, form: str, normalised: str) -> bool:
        """Whether the function reads ages as whole slots: it ignores ages below 1, and a small shift of all."""
        if self.reads_ages(normalised) or not self.reads_ages(form):
            return False
        shown = self.view(form).show(self.states).observations
        is_age = np.zeros(self.states.shape[1:])
        is_age[:, _AGES] = 1
        nudged = (shown + nudge * is_age.reshape(shown.shape[1:]) for nudge in (0.4, -0.4))
        return any(agree(self.answers[form], self._ask(form, inputs)) for inputs in nudged)

    def refusal(self) -> InputError:
        """The error for a function that failed on every form that was tried."""
        failures = "; ".join(f"on {form} with {error!r}" for form, error in self.failures.items())
        return InputError(
            f"the function must map int states {('batch', *self.states.shape[1:])} or observations to actions or "
            f"probabilities, and takes= says which; it failed {failures}"
        )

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


def form_of(trial: FormTrial, takes: str | None, strict: bool) -> str:
    """The form of input of a function that was given with no env.

    Unless `strict`, a function of one observation is taken to want the default, normalised one.
    """
    if takes is not None and takes not in FORMS:
        raise unknown("takes", takes, FORMS)
    form = takes or _only_form(trial, strict)
    if form is None or not trial.works(form):
        raise trial.refusal() from trial.failures[takes or "states"]
    return form


def form_in_env(trial: FormTrial, takes: str | None, is_vector: bool) -> str:
    """The form of input of a function that was given with an env: one observation, or a batch."""
    if takes not in (None, "observation", "observations"):
        raise InputError(
            f'takes is {takes!r}, but env decides what the agent sees; use "observation" or "observations"'
        )
    working = [form for form in ("observations", "observation") if takes in (None, form) and trial.works(form)]
    if not working:
        raise trial.refusal() from trial.failures[takes or "observation"]
    if len(working) == 1:
        return working[0]
    if not trial.agree(*working):
        raise InputError('the function answers one observation and a batch differently; pass takes="observation(s)"')
    # A batch is quicker. But a function whose answers vary may have memory, and so gets the env's own form.
    return "observations" if is_vector or trial.players["observations"].stationary else "observation"


def _only_form(trial: FormTrial, strict: bool) -> str | None:
    """The one form that the trial leaves, or `None` if none works. Two that answer differently are refused."""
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
    return None


def _ambiguous(form: str, other: str) -> InputError:
    return InputError(
        f'the function runs on {form} and on {other}, and answers differently; pass takes="{form}" or '
        f'takes="{other}", or pass env=, the env that it was written for'
    )
