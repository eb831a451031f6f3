"""The interface that every user's agent is reduced to, whether it is scored on states or played in its env."""

from abc import ABC, abstractmethod

from qaoi_gym.intake.policy_outputs import PolicyOutput
from qaoi_gym.intake.scoring_env import Seen


class Player(ABC):
    """An agent that maps a batch of inputs to actions or their probabilities.

    Attributes:
        stationary: `answer` gives the action probabilities, and they depend on the inputs alone.
        remembers: Each call carries on from the last one, lane by lane, as in a recurrent model.
        alone: It may keep a hidden memory, so it can follow only one lane at a time.
        wants_masks: It takes the action masks as well as the observations.
    """

    stationary = False
    remembers = False
    alone = False
    wants_masks = False

    @abstractmethod
    def answer(self, seen: Seen, deterministic: bool) -> PolicyOutput: ...

    def start(self) -> None:  # noqa: B027
        """Forget the past: new runs begin."""
