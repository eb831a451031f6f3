"""The one place where other code can hear of an env's steps, however that env was made, wrapped or copied.

The benchmark needs it to enforce its step limit. Nothing in this package sets it.
"""

import os
from collections.abc import Callable

from qaoi_gym.support.errors import InputError

REFUSAL_VARIABLE = "QAOI_REFUSE_STEPS"
"""In a process that starts with this environment variable, every step raises, with the variable's text as the error."""


def _refuse(*step: object) -> None:
    raise InputError(os.environ[REFUSAL_VARIABLE])


after_step: Callable[..., None] | None = _refuse if REFUSAL_VARIABLE in os.environ else None
"""Called after each step with the `Batch`, its `Outcome`, and the number of copies that played the slot."""
